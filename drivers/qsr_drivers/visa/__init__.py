"""Instruments on VISA: a Thorlabs PM100 power meter, and Newport ESP301 and PI GCS stages."""

from qsr_drivers.stage import AxisStage as VisaStage
from qsr_drivers.visa.controllers import STAGE_DRIVERS, Controllers
from qsr_drivers.visa.pm100 import PM100

__all__ = ["PM100", "STAGE_DRIVERS", "Controllers", "VisaStage"]
