"""Tuning of phase masks."""
