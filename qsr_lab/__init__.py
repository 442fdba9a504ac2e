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
    "calibrate": "qsr_lab.app.calibrate",
    "analyze": "qsr_lab.app.analyze",
    "check_bench": "qsr_lab.app.check",
    "budget": "qsr_lab.app.planning",
    "design_mask": "qsr_lab.app.planning",
    "scan": "qsr_lab.app.calibrate",
    "gain_from_frames": "qsr_lab.app.gain",
    "demo_bench": "qsr_lab.bench.template",
    "hologram": "qsr_lab.app.api",
    "run": "qsr_lab.app.api",
    "estimate": "qsr_lab.estimation.ideal",
    "load_bench": "qsr_lab.bench.loading",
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
