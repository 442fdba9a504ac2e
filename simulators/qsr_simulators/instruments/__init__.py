"""A power meter and stages that speak their makers' protocols on loopback, for the real drivers to use."""

from qsr_simulators.instruments.coupling import serve_power_meter, serve_stage
from qsr_simulators.instruments.motion import Esp301, Gcs, Motor
from qsr_simulators.instruments.pm100 import Pm100
from qsr_simulators.instruments.server import InstrumentServer

__all__ = ["Esp301", "Gcs", "InstrumentServer", "Motor", "Pm100", "serve_power_meter", "serve_stage"]
