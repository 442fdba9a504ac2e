"""SLMs and cameras through slmsuite, which wraps their makers' SDKs."""

from qsr_drivers.slmsuite.camera import SlmsuiteCamera
from qsr_drivers.slmsuite.library import quiet_log
from qsr_drivers.slmsuite.slm import SlmsuiteSlm

__all__ = ["SlmsuiteCamera", "SlmsuiteSlm", "quiet_log"]
