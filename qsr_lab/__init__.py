"""Live 3D separation of two sources below Rayleigh's limit.

The names in `__all__` and in `qsr_lab.theory.__all__` are the public interface.
"""

import importlib
from typing import Any

# Names load on first use, so that `qsr --help` need not wait for Numba.
_HOMES = {
    "Bench": "qsr_lab.bench.settings",
    "CalibrationError": "qsr_lab.errors",
    "DeviceError": "qsr_lab.errors",
    "Estimate": "qsr_lab.estimation.result",
    "Frame": "qsr_lab.devices.protocols",
    "InputError": "qsr_lab.errors",
    "QsrError": "qsr_lab.errors",
    "QsrWarning": "qsr_lab.errors",
    "analyze": "qsr_lab.app.analyze",
    "budget": "qsr_lab.app.planning",
    "calibrate": "qsr_lab.app.calibrate",
    "check_bench": "qsr_lab.app.check",
    "demo_bench": "qsr_lab.bench.template",
    "design_mask": "qsr_lab.app.planning",
    "estimate": "qsr_lab.estimation.ideal",
    "gain_from_frames": "qsr_lab.app.gain",
    "hologram": "qsr_lab.app.api",
    "load_bench": "qsr_lab.bench.loading",
    "open_rig": "qsr_lab.app.rig",
    "read_counts": "qsr_lab.files.tables",
    "reproduce": "qsr_lab.app.reproduce",
    "run": "qsr_lab.app.api",
    "scan": "qsr_lab.app.calibrate",
    "show_window": "qsr_lab.app.window",
}

__all__ = ["theory", *_HOMES]


def __getattr__(name: str) -> Any:
    if name == "theory":
        return importlib.import_module("qsr_lab.theory")
    if name not in _HOMES:
        raise AttributeError(f"module 'qsr_lab' has no attribute {name!r}")
    return getattr(importlib.import_module(_HOMES[name]), name)


def __dir__() -> list[str]:
    return __all__
