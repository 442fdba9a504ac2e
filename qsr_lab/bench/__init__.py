"""The bench file and the stored calibration."""
