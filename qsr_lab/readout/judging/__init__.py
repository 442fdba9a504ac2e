"""The parts of the watch, which decide from many frames whether the bench has changed."""
