"""Joins a bench and its calibration into a hologram and a readout."""
