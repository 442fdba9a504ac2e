"""Calibration of a bench whose beam meets the panel twice. The steps keep their names."""
