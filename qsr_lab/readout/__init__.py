"""Frames or counts in, estimates out. Nothing here needs a device."""
