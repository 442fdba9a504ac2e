"""Mask design."""
