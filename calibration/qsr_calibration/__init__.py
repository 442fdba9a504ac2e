"""Calibration procedures, working through the device protocols alone."""
