"""Estimates from a table of counts: the one function that users call, for the ideal sorter or their own."""

from typing import Literal

from numpy.typing import ArrayLike

from qsr_lab.arrays import Progress, no_progress
from qsr_lab.errors import InputError
from qsr_lab.estimation import ideal
from qsr_lab.estimation.estimates import Estimates
from qsr_lab.estimation.response import Response


def estimate(
    counts: ArrayLike,
    photons: ArrayLike | None = None,
    *,
    response: Response | None = None,
    sources: int = 2,
    background: ArrayLike | None = None,
    read_noise: ArrayLike | None = None,
    centroid: ArrayLike | Literal["fit"] | None = None,
    joint: bool = False,
    progress: Progress = no_progress,
) -> Estimates:
    """The maximum-likelihood half separation l, or one source's place, for each row of counts.

    Args:
        counts: (n, channels) or one row, in detected photons. Without `response`, the channels are Z1 to Z4
            of an ideal sorter. With it they are its own, in its order; they may then be images
            (n, height, width), and read noise may leave some below zero.
        photons: How many entered the ideal sorter: one number or (n,). Given it, the likelihood is the
            paper's multinomial. Otherwise the flux is fitted too.
        response: From `Response.from_scan` or `Response.from_function`. The next four need it.
        sources: 1, or 2 for a pair of equal brightness at the centroid ± l.
        background: A channel's mean count in one row with no source: one number or (channels,).
        read_noise: A channel's RMS read noise in one row, in photons: one number or (channels,). By default
            0, or the RMS of the counts below zero if there are any.
        centroid: Where a pair's midpoint is held, one number or one for each axis in the response's unit;
            or "fit". By default it is fitted on the axes where the channels show it, and held at 0 on others.
        joint: Whether to give one estimate, from all rows together.
        progress: Called with a description and the share done.

    Returns:
        Columns of shape (n,), as `estimates.lx` or `estimates["lx"]`, which `pandas.DataFrame` accepts:
        `frame`, `status`, and on each axis the size of l (`lx`), its standard uncertainty (`sigma_lx`) and
        its 95% interval (`lx_low`, `lx_high`). One source has `cx` in place of `lx`. A response adds
        `systematic_lx` or `systematic_cx`, which the interval includes, `photons` and `misfit`. Lengths are
        in the response's unit, or in λ/NA laterally and nλ/NA² axially. NaN stands for no estimate.

    Raises:
        InputError: The counts do not suit the sorter, or the response cannot measure what is asked.
    """
    if response is None:
        if sources != 2 or not (background is None and read_noise is None and centroid is None):
            raise InputError(
                "sources, background, read_noise and centroid need a response. Make one with "
                "Response.from_scan or Response.from_function."
            )
        return (
            ideal.joint_estimate(counts, photons)
            if joint
            else ideal.estimate(counts, photons, progress=progress)
        )
    if photons is not None:
        raise InputError(
            "photons is for the ideal sorter. With a response the flux is fitted, so leave it out."
        )
    from qsr_lab.estimation.scans.estimating import Sorter, checked_rows

    rows = checked_rows(counts, response)
    sorter = Sorter(response, rows, sources, centroid, 0 if background is None else background, read_noise)
    return sorter.joint(rows, progress) if joint else sorter.each(rows, progress)
