"""Cameras, SLMs and shutters from a Micro-Manager configuration, with C++ adapters or Python devices."""

from qsr_drivers.micromanager.camera import MicroManagerCamera
from qsr_drivers.micromanager.core import load_core
from qsr_drivers.micromanager.slm import MicroManagerSlm

__all__ = ["MicroManagerCamera", "MicroManagerSlm", "load_core"]
