"""Cameras, SLMs, shutters and stages of a Micro-Manager configuration: C++ adapters or Python devices."""

from qsr_drivers.micromanager.camera import MicroManagerCamera
from qsr_drivers.micromanager.core import load_core
from qsr_drivers.micromanager.slm import MicroManagerSlm
from qsr_drivers.micromanager.stage import MicroManagerAxis

__all__ = ["MicroManagerAxis", "MicroManagerCamera", "MicroManagerSlm", "load_core"]
