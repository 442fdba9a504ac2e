"""Live 3D separation of two sources below Rayleigh's limit.

The names in `__all__` and in `qsr_lab.theory.__all__` are the public interface.
"""

import importlib
from typing import TYPE_CHECKING

__version__ = "0.1.0"

__all__ = [
    "Analysis",
    "Bench",
    "CalibrationError",
    "DeviceError",
    "Estimate",
    "Frame",
    "InputError",
    "PrecisionScan",
    "QsrError",
    "QsrWarning",
    "Readout",
    "Response",
    "analyze",
    "budget",
    "calibrate",
    "check_bench",
    "contrast_curve",
    "demo_bench",
    "design_mask",
    "estimate",
    "gain_from_frames",
    "hologram",
    "load_bench",
    "load_readout",
    "open_rig",
    "precision_scan",
    "read_counts",
    "read_scan",
    "reproduce",
    "run",
    "scan",
    "show_window",
    "theory",
]

# Names load on first use, so that `qsr --help` need not wait for Numba.
_HOMES = {
    "app.analyze": ("Analysis", "analyze"),
    "app.api": ("hologram", "run"),
    "app.calibrate": ("calibrate",),
    "app.check": ("check_bench",),
    "app.frames": ("Readout", "load_readout"),
    "app.gain": ("gain_from_frames",),
    "app.planning": ("budget", "contrast_curve", "design_mask"),
    "app.reproduce": ("reproduce",),
    "app.rig": ("open_rig",),
    "app.scan": ("PrecisionScan", "precision_scan", "read_scan", "scan"),
    "app.window": ("show_window",),
    "bench.loading": ("load_bench",),
    "bench.settings": ("Bench",),
    "bench.template": ("demo_bench",),
    "devices.protocols": ("Frame",),
    "errors": ("CalibrationError", "DeviceError", "InputError", "QsrError", "QsrWarning"),
    "estimation.counts": ("estimate",),
    "estimation.response": ("Response",),
    "estimation.result": ("Estimate",),
    "files.tables": ("read_counts",),
}

if TYPE_CHECKING:
    from qsr_lab import theory
    from qsr_lab.app.analyze import Analysis, analyze
    from qsr_lab.app.api import hologram, run
    from qsr_lab.app.calibrate import calibrate
    from qsr_lab.app.check import check_bench
    from qsr_lab.app.frames import Readout, load_readout
    from qsr_lab.app.gain import gain_from_frames
    from qsr_lab.app.planning import budget, contrast_curve, design_mask
    from qsr_lab.app.reproduce import reproduce
    from qsr_lab.app.rig import open_rig
    from qsr_lab.app.scan import PrecisionScan, precision_scan, read_scan, scan
    from qsr_lab.app.window import show_window
    from qsr_lab.bench.loading import load_bench
    from qsr_lab.bench.settings import Bench
    from qsr_lab.bench.template import demo_bench
    from qsr_lab.devices.protocols import Frame
    from qsr_lab.errors import CalibrationError, DeviceError, InputError, QsrError, QsrWarning
    from qsr_lab.estimation.counts import estimate
    from qsr_lab.estimation.response import Response
    from qsr_lab.estimation.result import Estimate
    from qsr_lab.files.tables import read_counts
else:
    # Hidden from type checkers, which would take any misspelt name for one of these.
    def __getattr__(name: str) -> object:
        if name == "theory":
            return importlib.import_module("qsr_lab.theory")
        for home, names in _HOMES.items():
            if name in names:
                return getattr(importlib.import_module(f"qsr_lab.{home}"), name)
        raise AttributeError(f"module 'qsr_lab' has no attribute {name!r}")


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
