"""Estimates from saved frames."""
