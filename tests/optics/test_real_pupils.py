"""Real objectives and pupils in the simulator and the light path, against pyotf, HCIPy and closed forms."""

from dataclasses import replace

import numpy as np
import pytest

import qsr_lab
from benches import SMALL, write_bench
from qsr_lab.bench.state import nominal_state
from qsr_lab.estimation.response import Response
from qsr_lab.instrument.plan import plan_hologram
from qsr_lab.optics.geometry import stretch_of
from qsr_lab.optics.series import exponents_for
from qsr_lab.optics.train.sampling import sample_path
from qsr_simulators import SimulatedBench
from two_pass_benches import SMALL_TWO_PASS

OIL = {"numerical_aperture": 1.4, "refractive_index": 1.518}
HALF = 20
OFFSETS = np.mgrid[-HALF : HALF + 1, -HALF : HALF + 1].reshape(2, -1).T


def bench_and_state(folder, base=SMALL, **changes):
    bench = qsr_lab.load_bench(write_bench(folder, base, **changes))
    return bench, nominal_state(bench, bench.slm.shape, bench.camera.shape)


def our_images(bench, path, r):
    """Of one source behind a blank panel: the simulator's, and the light path's by both of its transforms."""
    simulated, levels = SimulatedBench(bench), path.flat_levels()
    simulated.set_pair((0, 0, 0))
    simulated.set_centroid(r)
    pixels = path.camera.origin.astype(int) + OFFSETS
    sampling = sample_path(path, [pixels])
    return [
        simulated.expected_image(levels)[*pixels.T] / simulated.truth.photons_per_ms,
        path.photons(levels, [pixels], [r])[0],
        sampling.photons(sampling.screens(path, levels), np.array([r]))[0],
    ]


@pytest.mark.slow
@pytest.mark.parametrize(
    ("emitter", "polarisation_deg"), [("scalar", 0), ("isotropic", 0), ("isotropic", 90)]
)
def test_the_images_of_an_oil_objective_are_pyotfs(tmp_path, emitter, polarisation_deg):
    otf = pytest.importorskip("pyotf.otf")
    changes = {"sources": {"emitter": emitter}, "slm": {"polarisation_deg": polarisation_deg}}
    bench, state = bench_and_state(tmp_path, optics=OIL, **changes)
    (lateral_nm, _, axial_nm), depths, size = bench.optics.unit_nm, [0.0, 0.7], 768
    peer = otf.HanserPSF(
        wl=633,
        na=1.4,
        ni=1.518,
        res=lateral_nm / bench.camera_px_per_unit,
        size=size,
        zrange=np.multiply(depths, axial_nm),
        vec_corr="none" if emitter == "scalar" else "total",
        condition="sine",
    )
    # Its six fields are those of three dipoles, polarised along x and along y in turn.
    images = (np.abs(peer.PSFa[polarisation_deg // 90 :: 2]) ** 2).sum(axis=0)
    pixel = np.sinc(np.fft.fftfreq(size))
    images = np.fft.ifft2(np.fft.fft2(images) * pixel * pixel[:, None]).real
    for z, image in zip(depths, images / images.sum(axis=(1, 2), keepdims=True), strict=True):
        theirs = image[*(size // 2 + OFFSETS).T]
        for ours in our_images(bench, state.system, (0, 0, z)):
            assert ours == pytest.approx(theirs, abs=0.01 * theirs.max())


@pytest.mark.slow
@pytest.mark.parametrize("vanes", [0, 3])
def test_the_image_behind_a_stop_and_vanes_is_hcipys(tmp_path, vanes):
    hcipy = pytest.importorskip("hcipy")
    bench, state = bench_and_state(
        tmp_path, simulation={"obscuration": 0.4, "vanes": vanes, "vane_width": 0.06}
    )
    first, r = SimulatedBench(bench).truth.random("vanes").uniform(0, 2 * np.pi), (0.1, -0.2, 0.5)
    grid = hcipy.make_pupil_grid(256, 2.0)
    pupil = hcipy.evaluate_supersampled(hcipy.make_obstructed_circular_aperture(2, 0.4), grid, 2)
    for angle in first + 2 * np.pi * np.arange(vanes) / 3:
        vane = hcipy.make_spider((0, 0), (2 * np.cos(angle), 2 * np.sin(angle)), 0.06)
        pupil *= hcipy.evaluate_supersampled(lambda grid, vane=vane: 1.0 * vane(grid), grid, 2)
    phase = -np.pi * (2 * r[0] * grid.x + 2 * r[1] * grid.y + r[2] * (grid.x**2 + grid.y**2))
    light = hcipy.Wavefront(pupil * np.exp(1j * phase), 1)
    light.total_power = 1
    side = 2 * HALF + 1
    camera = hcipy.make_uniform_grid([3 * side] * 2, [side / bench.camera_px_per_unit] * 2)
    power = hcipy.FraunhoferPropagator(grid, camera)(light).power
    theirs = np.asarray(power).reshape(side, 3, side, 3).sum(axis=(1, 3)).ravel()

    images = our_images(bench, state.system.with_part("aperture", obscuration=(0.16, 0, 0)), r)
    # The light path learns of vanes only from a calibration.
    for ours in images[:1] if vanes else images:
        assert ours == pytest.approx(theirs, abs=0.01 * theirs.max())


def test_a_tilted_panel_leaves_the_image_as_it_is_and_stretches_the_map(tmp_path):
    tilt = {"panel_tilt_deg": 15, "panel_tilt_azimuth_deg": 30}
    (flat, state), (tilted, _) = (bench_and_state(tmp_path, simulation=keys) for keys in ({}, tilt))
    way, longer = np.array([np.sqrt(0.75), 0.5]), 1 / np.cos(np.radians(15))
    matrix = state.system.camera.matrix @ (np.eye(2) + (longer - 1) * np.outer(way, way))
    path = state.system.with_part("camera", matrix=matrix)
    path = path.with_part("aperture", stretch=stretch_of(matrix), radius_px=100 * longer**0.5)
    r = (0.5, -0.3, 0.6)
    upright = our_images(flat, state.system, r)[0]
    for ours in our_images(tilted, path, r):
        assert ours == pytest.approx(upright, abs=0.002 * float(upright.max()))


@pytest.mark.slow
@pytest.mark.parametrize("base", [SMALL, SMALL_TWO_PASS], ids=["one pass", "two passes"])
def test_the_series_holds_for_dipoles_at_high_na_on_an_oval_pupil(tmp_path, base):
    path = bench_and_state(tmp_path, base, optics=OIL, sources={"emitter": "isotropic"})[1].system
    path = path.with_part("aperture", stretch=(0.01, 0.014))
    levels, windows = path.flat_levels(), [path.camera.origin + OFFSETS[::7]]
    reach = np.array([0.4, 0.3, 0.6])
    exponents, places = exponents_for(reach), np.random.default_rng(0).uniform(-reach, reach, (10, 3))
    response = Response(path.series(levels, windows, exponents, reach), exponents, reach)
    exact = path.photons(levels, windows, places)
    assert response.source(places) == pytest.approx(exact, abs=5e-4 * exact.max())


@pytest.mark.parametrize("base", [SMALL, SMALL_TWO_PASS], ids=["one pass", "two passes"])
def test_an_extended_source_is_a_gaussian_cloud_of_points(tmp_path, base):
    path = bench_and_state(tmp_path, base)[1].system
    levels, windows = path.flat_levels(), [path.camera.origin + OFFSETS[::7]]
    nodes, shares = np.polynomial.hermite_e.hermegauss(3)
    which = np.indices((3, 3, 3)).reshape(3, -1).T
    cloud = (shares[which] / shares.sum()).prod(axis=1) @ path.photons(
        levels, windows, nodes[which] * (0.04, 0.04, 0.1)
    )
    extended = path.with_part("source", size=0.04, axial_size=0.1).photons(levels, windows)[0]
    assert extended == pytest.approx(cloud, abs=0.04 * np.abs(cloud - path.photons(levels, windows)[0]).max())


def test_the_quantum_limit_is_that_of_the_pupil(tmp_path):
    path = bench_and_state(tmp_path)[1].system
    annular = path.with_part("aperture", obscuration=(0.16, 0, 0), stretch=(0.017, 0))
    assert annular.quantum_fisher() == pytest.approx(np.pi**2 * np.diag([4.64, 4.64, 0.84**2 / 3]), abs=0.02)

    # The sine condition spreads the intensity evenly over cos θ, in which the defocus is linear.
    oil, cosine = bench_and_state(tmp_path, optics=OIL)[1].system, np.sqrt(1 - (1.4 / 1.518) ** 2)
    lateral = 8 * np.pi**2 * (1 - (1 + cosine + cosine**2) / 3) / (1 - cosine**2)
    axial = 4 * np.pi**2 * (2 / (1 + cosine)) ** 2 / 12
    assert np.diag(oil.quantum_fisher()) == pytest.approx([lateral, lateral, axial], rel=0.003)


@pytest.mark.parametrize("design", ["zernike", "hermite_gauss"])
def test_the_modes_are_dark_behind_a_stop(tmp_path, design):
    bench, state = bench_and_state(tmp_path, hologram={"design": design})
    path = state.system.with_part("aperture", obscuration=(0.16, 0.05, 0), apodization=(0.1, 0, -0.5))
    hologram, (x, y) = plan_hologram(bench, replace(state, system=path)), path.geometry.axes()
    field = path.amplitudes[0] * hologram.transmittance(path.geometry)
    first, *others = (
        abs(np.exp(-2j * np.pi * nu_y * y) @ field @ np.exp(-2j * np.pi * nu_x * x))
        for nu_x, nu_y in hologram.carriers
    )
    assert max(others) < 0.03 * first
    assert len(hologram.labels) == 4 and hologram.labels[1] in ("Z2", "HG10")
