"""Picks the properties of a camera that decide its signal and noise. Adapters name them freely."""

import re

from qsr_drivers.micromanager.core import Core

_SCALE = r"gain|bit.?depth|binning"
_SIGNAL = re.compile(
    rf"{_SCALE}|pixel.?(type|format|encoding|clock)|read.?out|scan.?mode|speed|^port$|amplif|converter|adc"
    r"|em.?switch|multiplier|sensitiv|dynamic.?range|hdr|offset$|black.?level|baseline|gamma|\blut|clock.?volt"
    r"|noise.?filter|denois|despeckle|blemish|defect|hot.?pixel|shuttering|count.?convert|^pp\b|reverse|flip"
    r"|temperature.?(set.?point|control)|target.*temperature|sensor.?cool",
    re.IGNORECASE,
)
# These follow the exposure or the link, or have no bearing on the pixels.
_INCIDENTAL = re.compile(r"time|interval|frame.?rate|fan|link|trigger|help|description|status", re.IGNORECASE)


def signal_settings(core: Core, label: str) -> dict[str, str]:
    mmc, settings = core.mmc, {}
    for name in core.property_names(label):
        if not _SIGNAL.search(name) or _INCIDENTAL.search(name):
            continue
        # Most read-only properties are measurements, which vary by themselves.
        if not mmc.isPropertyReadOnly(label, name) or re.search(_SCALE, name, re.IGNORECASE):
            settings[name] = str(mmc.getProperty(label, name))
    return settings
