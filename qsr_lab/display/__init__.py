"""Terminal output, plots and the live window."""
