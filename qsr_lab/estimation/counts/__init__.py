"""Estimates from a table of counts: behind the ideal mode sorter, or any response that users supply."""

from typing import Literal

from numpy.typing import ArrayLike

from qsr_lab.arrays import Array, Progress, no_progress
from qsr_lab.errors import InputError
from qsr_lab.estimation.counts.choice import Fittable, checked_ratio, choose_model, is_fit
from qsr_lab.estimation.counts.fitting import CountFit, checked_rows, evident_read_noise
from qsr_lab.estimation.estimates import Estimates
from qsr_lab.estimation.ideal import IdealFit, ideal_rows
from qsr_lab.estimation.response import Response
from qsr_lab.estimation.scans.inputs import axis_mask, per_channel
from qsr_lab.estimation.scatter import check_table


def estimate(
    counts: ArrayLike,
    photons: ArrayLike | None = None,
    *,
    response: Response | None = None,
    sources: int = 2,
    background: ArrayLike | Literal["fit"] | None = None,
    read_noise: ArrayLike | None = None,
    centroid: ArrayLike | Literal["fit"] | None = None,
    brightness_ratio: float | Literal["fit"] = 1.0,
    axes: str | None = None,
    joint: bool = False,
    progress: Progress = no_progress,
) -> Estimates:
    """The maximum-likelihood half separation l, or one source's place, for each row of counts.

    Args:
        counts: (n, channels) or one row, in detected photons. Without `response`, the channels are Z1 to Z4
            of an ideal mode sorter. With it they are its own, in its order; they may then be images
            (n, height, width), and read noise may leave some below zero.
        photons: How many entered the ideal mode sorter: one number or (n,). Given it, the likelihood is
            the paper's multinomial. Otherwise the flux is fitted too.
        response: From `Response.from_scan`, `from_image` or `from_function`. The next four need it.
        sources: 1, or 2 for a pair at the centroid ± l.
        background: A channel's mean count in one row with no source: one number or (channels,); or
            "fit", for a level that is the same in all channels and may change from row to row.
        read_noise: A channel's RMS read noise in one row, in photons: one number or (channels,). By default
            0, or the RMS of the counts below zero if there are any.
        centroid: Where a pair's midpoint is held, one number or one for each axis in the response's unit;
            or "fit". By default it is fitted on the axes where the channels show it. On others it is held at
            0, unless the counts contradict that.
        brightness_ratio: The source at -l over the one at +l, from 0.001 to 1000; or "fit".
        axes: Those along which the pair may be separated, like "x". The others read 0, with σ = 0.
        joint: Whether to give one estimate, from all rows together.
        progress: Called with a description and the share done.

    Returns:
        Columns of shape (n,), as `estimates.lx` or `estimates["lx"]`, which `pandas.DataFrame` accepts:
        `frame`, `status`, and on each axis the size of l (`lx`), its standard uncertainty (`sigma_lx`) and
        its 95% interval (`lx_low`, `lx_high`). One source has `cx` in place of `lx`. A response adds
        `systematic_lx` or `systematic_cx`, which the interval includes, `photons` and `misfit`. Lengths are
        in the response's unit, or in λ/NA laterally and nλ/NA² axially. NaN stands for no estimate.
        What else is fitted has columns too: `brightness_ratio` and `background`. A pair's joint estimate has
        `p_value`, the probability that one source would look at least this much like a pair.

    Raises:
        InputError: The counts do not suit the channels, or the response cannot measure what is asked.
    """
    rows, fit = prepare(
        counts, photons, response, sources, background, read_noise, centroid, brightness_ratio, axes
    )
    return fit.joint(rows, progress) if joint else fit.each(rows, progress)


def prepare(
    counts: ArrayLike,
    photons: ArrayLike | None,
    response: Response | None,
    sources: int,
    background: Fittable | None,
    read_noise: ArrayLike | None,
    centroid: Fittable | None,
    brightness_ratio: float | str,
    axes: str | None,
) -> tuple[Array, CountFit | IdealFit]:
    """Checks the arguments of `estimate`. Returns the rows, and what estimates any part of them."""
    if response is None:
        if sources != 2 or not (background is None and read_noise is None and centroid is None):
            raise InputError(
                "sources, background, read_noise and centroid need a response. Make one with "
                "Response.from_scan, from_image or from_function."
            )
        if checked_ratio(brightness_ratio) is None:
            raise InputError(
                "Z1 to Z4 count the same for a source at l and at -l, so they cannot show the brightness "
                "ratio, and l does not depend on it. Leave it out, or give a response that tells the sides."
            )
        rows = ideal_rows(counts, photons)
        check_table(rows[:, :4])
        return rows, IdealFit(axis_mask("xyz" if axes is None else axes))
    if photons is not None:
        raise InputError(
            "photons is for the ideal mode sorter. With a response the flux is fitted, so leave it out."
        )
    rows = checked_rows(counts, response)
    stated = 0 if background is None or is_fit(background) else background
    levels = per_channel(stated, 'The background, unless it is "fit",', rows.shape[1])
    noise = evident_read_noise(rows) if read_noise is None else read_noise
    noise = per_channel(noise, "The read noise", rows.shape[1])
    model = choose_model(response, sources, centroid, axes, brightness_ratio, is_fit(background))
    check_table(rows, noise**2)
    fit = CountFit(model, levels, noise)
    if centroid is None:
        fit.free_centroid(rows)
    return rows, fit
