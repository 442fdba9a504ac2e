"""SLMs that the computer sees as a second screen."""

from qsr_drivers.screens.slm import open_monitor, open_slmpy

__all__ = ["open_monitor", "open_slmpy"]
