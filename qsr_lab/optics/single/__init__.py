"""Propagation from a single reflection, which is one Fourier transform."""
