"""Modes, holograms and what diffraction makes of them."""
