"""Builds the readout that the bench file's [sources] and [readout] sections ask for."""

from dataclasses import replace

import numpy as np

from qsr_lab.bench.settings import Bench
from qsr_lab.bench.state import BenchState
from qsr_lab.designs import design_of
from qsr_lab.errors import InputError
from qsr_lab.estimation.bound import expected_signal, sigma_bound
from qsr_lab.estimation.estimator import Estimator
from qsr_lab.estimation.response import Response
from qsr_lab.estimation.scene import ONE, ZERO
from qsr_lab.estimation.systematic import Systematic
from qsr_lab.extraction.extractor import extractor_for
from qsr_lab.extraction.grouping import Grouping, all_pixels, central_pixels
from qsr_lab.extraction.layout import Layout
from qsr_lab.instrument.scene import scene_of, sized_response, sized_systematic, sizes_of
from qsr_lab.optics.hologram import Hologram
from qsr_lab.readout.readout import Readout

FIELD_ERROR = 0.004


def group_pixels(
    bench: Bench, state: BenchState, hologram: Hologram, layout: Layout, response: Response
) -> Grouping:
    has_centers, px_per_unit = design_of(bench).has_centers, state.system.geometry.camera_px_per_unit
    is_good = ~state.sensor.is_bad(layout.pixels)
    if bench.readout.pixels == "all" or not has_centers:
        return all_pixels(layout, hologram.twins, is_good, px_per_unit, response, has_centers)
    return central_pixels(layout, hologram.twins, is_good, px_per_unit, scene_of(bench).cx.is_free)


def assemble_readout(
    bench: Bench,
    state: BenchState,
    hologram: Hologram,
    layout: Layout,
    response: Response,
    systematic: Systematic | None = None,
    grouping: Grouping | None = None,
    *,
    is_measured: bool = False,
) -> Readout:
    """`response` has a value for each of the layout's pixels. If it `is_measured`, it is that of the
    calibration's source, and otherwise that of a point."""
    sensor, shape = state.sensor, state.system.geometry.camera_shape
    grouping = grouping or group_pixels(bench, state, hologram, layout, response)
    summing = grouping.summing
    summed = replace(response, coefficients=summing @ response.coefficients)
    response, size = sized_response(summed, sizes_of(bench), is_measured)
    # Single precision is ample, and lets a recording hold exactly this in half the room.
    coefficients = response.coefficients.astype(np.float32).astype(float)
    estimator = Estimator(
        replace(response, coefficients=coefficients),
        scene_of(bench, response.reach),
        pixels=summing.sum(axis=1),
        read_variance=summing @ sensor.read_variance_e2(layout.pixels, bench.camera.exposure_ms),
        checks=len(grouping.checks),
        background_value=len(grouping.fitted),
        reports_signs=design_of(bench).reports_signs,
        field_error=FIELD_ERROR,
        excess_noise_factor=sensor.excess_noise_factor,
        depth_rms=float(state.system.flicker),
        systematic=sized_systematic(systematic, sizes_of(bench)),
        response_size=size,
    )
    _refuse_blind_channels(estimator, hologram.labels)
    return Readout(
        extractor_for(
            sensor, shape, layout.pixels, grouping.estimated + grouping.counts, len(grouping.fitted)
        ),
        estimator,
        layout.spots,
        hologram.labels,
        bench.camera.exposure_ms,
        grouping.may_lose,
        bench.optics.unit_nm,
    )


def _refuse_blind_channels(estimator: Estimator, labels: tuple[str, ...]) -> None:
    """Channels that cannot tell an axis from the others, or from the flux, would give arbitrary numbers."""
    scene, estimator = estimator.scene, replace(estimator, depth_rms=0.0)
    is_free = (scene.l_limits if scene.count == 2 else scene.centroid_limits) > 0
    at = np.array([0.1, 0.07, 0.2]) * is_free
    if scene.count == 2:
        # What the data leave open of these two only widens the intervals.
        estimator = replace(estimator, scene=replace(scene, cz=ZERO, brightness_ratio=ONE))
    sigma = sigma_bound(estimator, at, 1e8 / expected_signal(estimator, at).sum())
    names = np.array([("l" if scene.count == 2 else "c") + axis for axis in "xyz"])
    if len(blind := names[is_free & ~(sigma < 0.003)]):
        remedy = 'Include Z1 to Z4 in hologram.modes, or set pixels = "all".'
        if scene.size.is_free:
            remedy = 'A fitted size looks like a pair to them. State the size, or set pixels = "all".'
        elif scene.count == 2 and is_free.sum() > 1:
            remedy += " If the pair's direction is known, state it as axes in [sources]."
        raise InputError(
            f"The channels {', '.join(labels)} cannot measure {' and '.join(blind)} from the pixels "
            f"that are read. {remedy}"
        )
