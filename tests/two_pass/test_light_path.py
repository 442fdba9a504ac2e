"""Propagation between reflections, against a closed form, HCIPy and the simulator."""

import json

import hcipy
import numpy as np
import pytest

import qsr_lab
from benches import write_bench
from qsr_calibration.fitting.path_fit import predicted
from qsr_calibration.fitting.slopes import FRAME_STATE, Slopes
from qsr_calibration.fitting.unknowns import train_unknowns, unknowns_of
from qsr_calibration.steps.shooting import pixels_near_axis
from qsr_lab.bench.state import nominal_state
from qsr_lab.bench.stored_path import path_values, with_values
from qsr_lab.estimation.response import Response
from qsr_lab.optics.series import exponents_for
from qsr_lab.optics.train.sampling import sample_path
from qsr_lab.optics.waves import even_axis, fresnel_hop, make_train, propagate
from qsr_simulators import SimulatedBench
from two_pass_benches import SMALL_TWO_PASS, TWO_PASS


def path_of(folder, base=SMALL_TWO_PASS, **changes):
    bench = qsr_lab.load_bench(write_bench(folder, base, **changes))
    return bench, nominal_state(bench, bench.slm.shape, bench.camera.shape).system


def wavy_phases(path):
    """A lens and ripples on each plane, with no symmetry."""
    return [
        curvature * (x**2 + y[:, None] ** 2) + np.sin(5 * x + 1) * np.cos(3 * y[:, None]) + 2 * x
        for curvature, (x, y) in zip((-6, 3), map(path.axes, range(2)), strict=True)
    ]


def field_error(one, other):
    return np.linalg.norm(np.sqrt(np.abs(one)) - np.sqrt(np.abs(other))) / np.sqrt(other.sum())


@pytest.mark.parametrize("walk", [0.25, -0.1])
def test_a_tilted_gaussian_beam_follows_its_closed_form(walk):
    u, tilt = even_axis(-3, 3, 1 / 24), 2.0

    def beam(walk, tilt):
        width = 0.2 + 1j * walk / np.pi
        turn = np.exp(2j * np.pi * tilt * u - 1j * np.pi * walk * tilt**2)
        return np.exp(-((u - walk * tilt) ** 2) / width) / np.sqrt(width) * turn

    arrived = propagate(fresnel_hop((u, u), (u, u), walk), np.outer(beam(0, 0), beam(0, tilt)))
    np.testing.assert_allclose(arrived, np.outer(beam(walk, 0), beam(walk, tilt)), atol=2e-5)


def test_the_adjoint_holds_for_three_planes():
    random = np.random.default_rng(0)
    planes = [(even_axis(-size, size, 0.1), even_axis(-1, size, 0.1)) for size in (1, 2, 1.5)]
    focal = (np.linspace(-2, 2, 17), np.linspace(-1, 3, 13))
    start, *screens, end = (random.normal(size=(len(y), len(x), 2)) @ [1, 1j] for x, y in (*planes, focal))
    train = make_train(planes, [0.2, 0.3], focal)
    there, back = train.leaving(start, screens)[-1], train.returning(end, screens)[0]
    assert np.vdot(end, there) == pytest.approx(np.vdot(back, start), rel=1e-5)


def test_the_image_matches_hcipy(tmp_path):
    """In metres, with 2 × 2 samples in each camera pixel. The second region cuts off some of the beam."""
    _, path = path_of(tmp_path, TWO_PASS, camera={"shape": [97, 97]})
    center = path.planes[1].center
    path = path.with_plane(1, corners=np.array([center - (200, 20), center + 200]))
    levels, r = path.corrected_levels(wavy_phases(path)), (0.2, -0.1, 0.3)

    grid = hcipy.make_pupil_grid(448, 448 * 8e-6)
    x, y = grid.x / 0.64e-3, grid.y / 0.64e-3
    iris = hcipy.evaluate_supersampled(hcipy.make_circular_aperture(1.28e-3), grid, 2)
    first, second = (np.exp(2j * np.pi * levels[:, at : at + 448].ravel() / 256) for at in (16, 496))
    light = hcipy.Wavefront(
        iris * np.exp(-2j * np.pi * (r[0] * x + r[1] * y + r[2] * (x**2 + y**2) / 2)) * first, 633e-9
    )
    light.total_power = 1
    light = hcipy.FresnelPropagator(grid, 0.16, num_oversampling=1, zero_padding=3)(light)
    light.electric_field *= second * (80 * x > -20) * (80 * np.maximum(x, np.abs(y)) < 200)
    camera = hcipy.make_uniform_grid([194, 194], [97 * 6.5e-6] * 2)
    image = (
        hcipy.FraunhoferPropagator(grid, camera, 0.055)(light).power.reshape(97, 2, 97, 2).sum(axis=(1, 3))
    )

    pixels = pixels_near_axis(path.geometry, 5, 8)
    ours, theirs = path.photons(levels, [pixels], [r])[0], np.asarray(image)[tuple(pixels.T)]
    assert 0.5 < theirs.sum() < 0.95
    assert field_error(ours, theirs) < 0.008


@pytest.mark.parametrize("distance_scale", [1.03, -1.0])
def test_the_model_matches_the_simulator_with_a_turned_and_mirrored_camera(tmp_path, distance_scale):
    truth = {
        "pair": [0.1, -0.05, 0.2],
        "distance_scale": distance_scale,
        "crosstalk_px": [0.6, 0.4],
        "unmodulated_power": 0.01,
        "unmodulated_phase_rad": 1,
        "camera_rotation_deg": 30,
        "camera_mirrored": True,
        "second_figure_rad": {"Z6": 0.5},
    }
    bench, path = path_of(tmp_path, simulation=truth, optics={"bandwidth_nm": 10})
    levels, (sine, cosine) = path.corrected_levels(wavy_phases(path)), (0.5, np.sqrt(0.75))
    matrix = path.geometry.matrix[0, 1] * np.array([[-sine, cosine], [-cosine, -sine]])
    path = path.with_plane(1, walk_px=distance_scale * path.planes[1].walk_px, figure={6: 0.5})
    path = path.with_part("camera", matrix=matrix)
    path = path.with_part("modulator", crosstalk_px=(0.6, 0.4), unmodulated=np.exp(1j) / np.sqrt(99))
    pixels = pixels_near_axis(path.geometry, 5, 8)
    ours = path.photons(levels, [pixels], np.outer([1, -1], truth["pair"])).mean(axis=0)
    assert field_error(ours, SimulatedBench(bench).expected_image(levels)[tuple(pixels.T)] / 3e5) < 0.006


def test_the_series_gives_the_image_anywhere_within_its_reach(tmp_path):
    _, path = path_of(tmp_path)
    levels, pixels = path.corrected_levels(wavy_phases(path)), pixels_near_axis(path.geometry, 3, 3)
    windows, reach = [pixels, pixels[:20] + 30], np.array([0.5, 0.3, 0.6])
    exponents, places = exponents_for(reach), np.random.default_rng(0).uniform(-reach, reach, (20, 3))
    response = Response(path.series(levels, windows, exponents, reach), exponents, reach)
    exact = path.photons(levels, windows, places)
    np.testing.assert_allclose(response.source(places), exact, atol=1e-4 * exact.max())


def flawed(path):
    ripples = np.full((5, 5), 0.01 - 0.02j)
    surface = {"unmodulated": 0.05j, "cover": {4: 0.3}, "phase_range": {2: 0.01}}
    path = path.with_plane(0, **surface).with_plane(1, figure={5: 0.5}, ripples=ripples, **surface)
    return path.with_part("modulator", crosstalk_px=(0.5, 0.6)).with_part(
        "aperture",
        aberration={7: 0.2},
        edge_px=3.0,
        apodization=(0.1, 0, -0.2),
        stretch=(0.015, 0),
        obscuration=(0.09, 0.02, 0),
        ripples=ripples,
    )


@pytest.mark.slow
def test_every_slope_of_the_fit_is_near_a_finite_difference(tmp_path):
    path = flawed(path_of(tmp_path)[1]).with_part("source", sine=0.9, emitter="isotropic")
    levels, pixels = path.corrected_levels(wavy_phases(path)), pixels_near_axis(path.geometry, 4, 3)
    chosen = [one for one in train_unknowns(path, 2) if one.term < 6] + unknowns_of(path, "blur")

    def image(unknown, change):
        state = change * np.array([[unknown == one for one in FRAME_STATE]])
        other = path if unknown in FRAME_STATE else path.moved([(unknown, change)])
        return predicted(other, sample_path(other, [pixels]), [levels], state)[0]

    slopes = Slopes(path, pixels, chosen).of(levels, np.zeros(3))
    flux = image(FRAME_STATE[0], 0) / np.linalg.norm(image(FRAME_STATE[0], 0))
    for unknown, slope in zip([*chosen, *FRAME_STATE], slopes, strict=True):
        step = 0.02 * (unknown.width or 0.05)
        difference = (image(unknown, step) - image(unknown, -step)) / (2 * step)
        # Each frame's flux is fitted, so a slope may leave it out.
        slope, difference = (one - flux * (flux @ one) for one in (slope, difference))
        assert np.linalg.norm(slope - difference) < 0.3 * np.linalg.norm(difference), unknown


def test_a_stored_path_gives_the_same_image(tmp_path):
    _, nominal = path_of(tmp_path)
    path = flawed(nominal).moved((one, 0.02 * one.width) for one in train_unknowns(nominal, 2))
    restored = with_values(nominal, json.loads(json.dumps(path_values(path))))
    levels, windows = path.corrected_levels(wavy_phases(path)), [pixels_near_axis(path.geometry, 4, 3)]
    np.testing.assert_array_equal(restored.photons(levels, windows), path.photons(levels, windows))
