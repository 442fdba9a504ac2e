"""Lining up the optics: test patterns, what the camera makes of them, and what to move."""
