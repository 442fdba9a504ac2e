"""The window. Importing this package does not import Qt."""

from qsr_lab.display.window.launch import check_window, show_alignment, show_window

__all__ = ["check_window", "show_alignment", "show_window"]
