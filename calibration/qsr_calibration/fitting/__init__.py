"""Fits of the light path to frames."""
