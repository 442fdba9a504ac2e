"""Scans of known separations, made from one source."""
