"""What the traces show of an estimate."""

from qsr_lab.estimation.result import Estimate
from qsr_lab.estimation.wording import is_one_source


def trace_row(e: Estimate) -> tuple[float, ...]:
    """The time, l or one source's place, and the two ends of its interval."""
    if not is_one_source(e):
        return e.timestamp_s, e.lx, e.ly, e.lz, e.lx_low, e.ly_low, e.lz_low, e.lx_high, e.ly_high, e.lz_high
    place = ((e.cx, e.sigma_cx), (e.cy, e.sigma_cy), (e.cz, e.sigma_cz))
    return e.timestamp_s, *(c + sigmas * sigma for sigmas in (0, -2, 2) for c, sigma in place)
