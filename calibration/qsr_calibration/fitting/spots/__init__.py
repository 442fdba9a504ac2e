"""The fit of a hologram's spots behind one reflection, each of which has errors of its own."""
