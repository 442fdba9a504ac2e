"""Builds the readout that the bench file's [readout] section asks for."""

import numpy as np
from scipy.sparse import csr_array

from qsr_lab.arrays import Array
from qsr_lab.bench.settings import Bench
from qsr_lab.bench.state import BenchState
from qsr_lab.errors import InputError
from qsr_lab.estimation.estimator import Estimator
from qsr_lab.estimation.response import Response
from qsr_lab.extraction.extractor import Extractor
from qsr_lab.extraction.layout import Layout
from qsr_lab.extraction.sensor import at_pixels
from qsr_lab.instrument.readout import Readout
from qsr_lab.instrument.response import CENTROID_LIMIT, LIMITS
from qsr_lab.optics.hologram import Hologram

FIELD_ERROR = 0.004
_MOST_VALUES = 2400
_FLANK, _DARK_RING = 0.33, 0.65
"""Radii in λf/R at which a spot is most sensitive to drift, and to a pair that is far too wide."""
_PROBES = np.array([[0.03, 0.03, 0.03], [0.1, -0.05, 0.15], [-0.05, 0.1, 0.3], [0.2, 0.2, -0.1]])


def assemble_readout(
    bench: Bench,
    state: BenchState,
    hologram: Hologram,
    layout: Layout,
    response: Response,
    is_trusted: bool = True,
) -> Readout:
    """`response` has a value for each of the layout's pixels."""
    sensor, geometry = state.sensor, state.system.geometry
    is_good = ~sensor.is_bad(layout.pixels)
    is_mask, tracks = hologram.mask is not None, bench.readout.track_centroid
    fits_all = is_mask or bench.readout.pixels == "all"

    def usable(groups: list[Array]) -> list[Array]:
        return [group[is_good[group]] for group in groups if is_good[group].any()]

    if fits_all:
        blocks = usable(layout.blocks(max(int(geometry.camera_px_per_unit / 8), 1)))
        fitted, checks = _most_informative(blocks, response), []
    else:
        _refuse_bad_centers(layout, is_good)
        flank = usable(layout.ring(_FLANK * geometry.camera_px_per_unit, 8))
        fitted = layout.central() + (flank if tracks else [])
        checks = [pair[:1] for pair in layout.central()] + ([] if tracks else flank)
        checks += usable(layout.ring(_DARK_RING * geometry.camera_px_per_unit, 4))
    groups = [*fitted, layout.dark_index[is_good[layout.dark_index]], *checks]
    counts = [window[is_good[window]] for window in layout.windows[:1]] if is_mask else layout.central()

    summing = _summing_matrix(groups, len(layout.pixels))
    read_noise = at_pixels(sensor.read_noise_e, layout.pixels)
    estimator = Estimator(
        Response(summing @ response.coefficients, response.exponents, response.reach),
        LIMITS,
        pixels=summing.sum(axis=1),
        read_variance=summing @ (read_noise**2 + sensor.rounding_variance_e2),
        checks=len(checks),
        background_value=len(fitted),
        centroid_limit=CENTROID_LIMIT if tracks else 0.0,
        mirror_symmetric=not (fits_all or tracks or _sees_signs(hologram)),
        reports_signs=bench.hologram.design == "signed",
        field_error=FIELD_ERROR,
        excess_noise_factor=sensor.excess_noise_factor,
    )
    _refuse_blind_modes(estimator, hologram)
    members = np.concatenate(groups + counts)
    dark_maps = (sensor.offset_adu, sensor.glow_adu_per_ms)
    extractor = Extractor(
        geometry.camera_shape,
        layout.pixels,
        members,
        borders=np.cumsum([0] + [len(group) for group in groups + counts]),
        dark_adu=np.column_stack([at_pixels(values, layout.pixels[members]) for values in dark_maps]),
        gain_adu_per_e=float(sensor.gain_adu_per_e),
        saturation_adu=float(sensor.saturation_adu),
        dark_group=len(fitted),
        read_noise_e=float(np.median(read_noise)),
    )
    return Readout(
        extractor,
        estimator,
        layout.spots,
        hologram.labels,
        bench.camera.exposure_ms,
        may_lose=len(fitted) // 10 if fits_all else 0,
        unit_nm=bench.optics.unit_nm,
        is_trusted=is_trusted,
    )


def _sees_signs(hologram: Hologram) -> bool:
    """Whether the channels' own counts differ between mirror images of a pair."""
    return any(len(mode) > 1 for mode in hologram.modes)


def _summing_matrix(groups: list[Array], pixels: int) -> csr_array:
    borders = np.cumsum([0] + [len(group) for group in groups])
    return csr_array((np.ones(borders[-1]), np.concatenate(groups), borders), shape=(len(groups), pixels))


def _most_informative(groups: list[Array], response: Response) -> list[Array]:
    if len(groups) <= _MOST_VALUES:
        return groups
    summing, share = _summing_matrix(groups, len(response.coefficients)), np.zeros(len(groups))
    for l in _PROBES:
        signal = summing @ response.pair(l)
        gradient = np.column_stack([summing @ response.pair_gradient(l), signal])
        information = gradient**2 / (signal + 3e-4 * signal.max())[:, None]
        share += (information / information.sum(axis=0)).sum(axis=1)
    return [groups[index] for index in np.sort(np.argsort(-share)[:_MOST_VALUES])]


def _refuse_bad_centers(layout: Layout, is_good: Array) -> None:
    for place in np.concatenate(layout.central()):
        if not is_good[place]:
            raise InputError(
                f"A spot's centre lies on the bad pixel {layout.pixels[place].tolist()}. Move or remove "
                'hologram.carriers and run `qsr calibrate --step response`, or set pixels = "all".'
            )


def _refuse_blind_modes(estimator: Estimator, hologram: Hologram) -> None:
    """Modes that cannot tell an axis from the others, or from the flux, would give arbitrary numbers."""
    l = (0.1, 0.07, 0.2)
    sigma = estimator.sigma_bound(l, 1e8 / estimator.response.pair(l)[estimator.fitted].sum())
    if blind := [f"l{axis}" for axis, value in zip("xyz", sigma, strict=True) if not value < 0.003]:
        raise InputError(
            f"The channels {', '.join(hologram.labels)} cannot measure {' and '.join(blind)} from the pixels "
            'that are read. Include Z1 to Z4 in hologram.modes, or set pixels = "all".'
        )
