"""A simulated bench behind the same protocols as a real one."""
