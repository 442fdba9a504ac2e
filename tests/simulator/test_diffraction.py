import hcipy
import numpy as np
import pytest
from scipy.special import j1

import qsr_lab
from benches import FULL, SMALL, write_bench
from qsr_lab.instrument.run import prepare_run
from qsr_simulators import SimulatedBench

UNIT_PX = 633e-3 * 125 / 1.28 / 6.5
BLANK = np.zeros((400, 440), dtype=np.uint8)


def image_of(folder, levels=BLANK, **truth):
    truth = {"pair": [0, 0, 0], "photons_per_ms": 1} | truth
    bench = qsr_lab.load_bench(write_bench(folder, FULL, simulation=truth))
    return SimulatedBench(bench).expected_image(levels)


def airy_pixels(row, column):
    """Each pixel's share of the Airy pattern centred there, by 4 × 4 point quadrature."""
    points, weights = np.polynomial.legendre.leggauss(4)
    y, x = ((np.arange(512)[:, None] + points / 2 - center).ravel() / UNIT_PX for center in (row, column))
    v = 2 * np.pi * np.hypot(y[:, None], x)
    intensity = (np.pi * (2 * j1(v) / v) ** 2).reshape(512, 4, 512, 4)
    return np.einsum("aibj,i,j->ab", intensity, weights, weights) / 4 / UNIT_PX**2


def test_a_blank_slm_gives_the_airy_pattern(tmp_path):
    image, airy = (
        image_of(tmp_path, camera_shift_px=[3.3, -7.6], camera_rotation_deg=31),
        airy_pixels(259.3, 248.4),
    )
    assert image / image.max() == pytest.approx(airy / airy.max(), abs=1e-4)
    assert image.sum() == pytest.approx(airy.sum(), rel=3e-3)


def test_a_pair_is_two_airy_patterns_that_do_not_interfere(tmp_path):
    image = image_of(tmp_path, pair=[0.4, 0.2, 0], centroid=[0.1, 0, 0], brightness_ratio=3)
    # A source at r appears at -r.
    places = [(256 - y * UNIT_PX, 256 - x * UNIT_PX) for x, y in [(0.5, 0.2), (-0.3, -0.2)]]
    expected = airy_pixels(*places[0]) + 3 * airy_pixels(*places[1])
    assert image / image.max() == pytest.approx(expected / expected.max(), abs=1e-4)


@pytest.mark.parametrize(
    ("truth", "offset"),
    [({}, (0, 95)), ({"camera_mirrored": True}, (0, -95)), ({"camera_rotation_deg": 90}, (-95, 0))],
)
def test_phase_that_rises_along_the_columns_sends_light_to_plus_x(tmp_path, truth, offset):
    ten_cycles = np.broadcast_to(np.arange(440) % 16 * 16, BLANK.shape).astype(np.uint8)
    image = image_of(tmp_path, ten_cycles, **truth)
    assert np.unravel_index(image.argmax(), image.shape) == tuple(np.add(offset, 256))


def test_unmodulated_light_stays_in_the_zero_order(tmp_path):
    ramp = np.broadcast_to(np.arange(440) % 16 * 16, BLANK.shape).astype(np.uint8)
    image = image_of(tmp_path, ramp, unmodulated_power=0.1)
    assert image[256, 256] / image_of(tmp_path)[256, 256] == pytest.approx(0.1, rel=0.03)


def test_a_whole_hologram_frame_matches_hcipy(tmp_path):
    l, aberration = (0.1, -0.05, 0.2), {5: 0.2, 8: -0.1}
    truth = {"pair": l, "photons_per_ms": 1, "aberration_rad": {f"Z{j}": a for j, a in aberration.items()}}
    bench = qsr_lab.load_bench(write_bench(tmp_path, FULL, simulation=truth))
    setup = prepare_run(bench)
    image = SimulatedBench(bench).expected_image(setup.levels)

    # In HCIPy the pupil's radius, the wavelength and the focal length are all 1.
    pupil = hcipy.make_uniform_grid([440, 400], [440 / 160, 400 / 160])
    beam = hcipy.Field(np.clip(0.5 + 160 * (1 - np.hypot(pupil.x, pupil.y)), 0, 1), pupil)
    phase = setup.levels.ravel() * (2 * np.pi / 256)
    phase = phase + sum(
        a * hcipy.zernike_noll(j, 2, pupil, radial_cutoff=False) for j, a in aberration.items()
    )
    points, weights = np.polynomial.legendre.leggauss(3)
    axis = (np.arange(512)[:, None] - 256 + points / 2).ravel() / UNIT_PX
    focal = hcipy.CartesianGrid(hcipy.SeparatedCoords([axis, axis]))
    lens, expected = hcipy.FraunhoferPropagator(pupil, focal), 0
    for x, y, z in (l, np.negative(l)):
        source = -np.pi * (2 * x * pupil.x + 2 * y * pupil.y + z * (pupil.x**2 + pupil.y**2))
        wave = hcipy.Wavefront(beam * np.exp(1j * (phase + source)))
        wave.total_power = 0.5
        envelope = np.sinc((focal.x + x) / 160) * np.sinc((focal.y + y) / 160)
        intensity = np.array(lens(wave).intensity * envelope**2).reshape(512, 3, 512, 3)
        expected += np.einsum("aibj,i,j->ab", intensity, weights, weights) / 4 / UNIT_PX**2

    spots_peak = setup.readout.gather(expected).max()
    assert np.abs(image - expected).max() < 1e-3 * spots_peak


def test_channel_ratios_approach_the_ideal_sorters_as_pixels_shrink(tmp_path, shared):
    table = np.loadtxt(shared / "reference" / "zernike4.csv", delimiter=",", skiprows=1)
    errors = []
    for pitch_um, side in ((13, 256), (6.5, 512), (3.25, 1024)):
        camera = {"pitch_um": pitch_um, "shape": [side, side]}
        bench = qsr_lab.load_bench(
            write_bench(tmp_path, FULL, camera=camera, slm={"modulation": "plate", "bits": 16})
        )
        setup, simulated, worst = prepare_run(bench), SimulatedBench(bench), 0
        for row in table[[0, 1, 5, 8, 9]]:
            simulated.set_pair(tuple(row[:3]))
            counts = simulated.expected_image(setup.levels)[tuple(setup.readout.spots.T)].sum(axis=0)
            worst = max(worst, np.abs(counts[1:] / counts[0] - row[4:7] / row[3]).max())
        errors.append(worst)
    # The pixel's leak falls with its area.
    assert errors[1] < errors[0] / 3.5 and errors[2] < errors[1] / 3
    assert errors[2] < 0.003


def test_the_readouts_response_matches_the_simulator(tmp_path):
    """The two share no propagation code."""
    bench = qsr_lab.load_bench(
        write_bench(tmp_path, SMALL, readout={"pixels": "all", "track_centroid": True})
    )
    setup, simulated = prepare_run(bench), SimulatedBench(bench)
    simulated.set_pair((0.25, -0.1, 0.4))
    simulated.set_centroid((-0.08, 0.1, 0))
    values = setup.readout.values(simulated.expected_image(setup.levels) * 0.25 + 100)[:-4]
    expected = 3e7 * setup.readout.estimator.response.pair((0.25, -0.1, 0.4), (-0.08, 0.1, 0))
    assert values == pytest.approx(expected, abs=3e-4 * expected.max())
