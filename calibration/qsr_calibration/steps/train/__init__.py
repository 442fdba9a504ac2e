"""The steps that differ when the beam meets the panel more than once. They keep their names."""
