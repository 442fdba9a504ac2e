"""Live 3D separation of two sources below Rayleigh's limit."""
