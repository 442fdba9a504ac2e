"""The parts of a light path. Each is a value, and declares its parameters once."""
