"""Propagation through a train of several reflections."""
