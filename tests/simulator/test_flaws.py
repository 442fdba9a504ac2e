"""Each flaw of a working laboratory, against a closed form or a direct calculation."""

import numpy as np
import pytest
from scipy import special, stats

import qsr_lab
from benches import write_bench
from everyday import everyday_flaws
from qsr_lab.errors import InputError
from qsr_simulators import SimulatedBench
from qsr_simulators.noise import noisy_electrons
from qsr_simulators.unsteadiness import Unsteadiness

UNIT_PX = 633e-3 * 62.5 / 0.8 / 6.5
ROWS, COLUMNS = np.indices((240, 256))
BLANK = np.zeros((240, 256), dtype=np.uint8)
RAMP = (COLUMNS % 8 * 32).astype(np.uint8)
"""Sends the light 12.5 λf/R along the camera's columns."""


@pytest.fixture
def one_source(tmp_path):
    def build(sections=None, **truth):
        truth = {"pair": [0, 0, 0], "background_e_per_ms": 0, "photons_per_ms": 1e5} | truth
        return SimulatedBench(qsr_lab.load_bench(write_bench(tmp_path, simulation=truth, **sections or {})))

    return build


def assert_alike(image, expected, share_of_peak):
    assert np.abs(image - expected).max() < share_of_peak * expected.max()


def light_near(image, x, y, half_px=20):
    row, column = round(128 + y * UNIT_PX), round(136 + x * UNIT_PX)
    return image[row - half_px : row + half_px + 1, column - half_px : column + half_px + 1].sum()


@pytest.mark.parametrize("mean", [0.05, 3, 19.5, 21, 400])
def test_counts_follow_poissons_distribution(mean):
    means = np.full((500, 500), mean, dtype=np.float32)
    counts = np.rint(noisy_electrons(means, 0 * means, np.random.default_rng(0))).ravel()
    values = np.arange(counts.max())
    assert np.searchsorted(np.sort(counts), values + 0.5) / counts.size == pytest.approx(
        stats.poisson.cdf(values, mean), abs=0.004
    )


@pytest.mark.parametrize("angle", [20, 45, 110, -135])
def test_an_unsteady_frame_is_that_of_a_steady_bench_in_the_same_state(one_source, angle):
    fixed = {"camera_rotation_deg": angle, "camera_mirrored": angle > 100, "read_noise_e": 0}
    fixed |= {"photons_per_ms": 1e10, "gain_adu_per_e": 1e-5, "offset_adu": 0}
    unsteady = one_source(
        wander=0.03, jitter=0.005, source_noise=0.02, flicker=0.04, phase_range_pi=2, **fixed
    )
    unsteady.slm.show(RAMP)
    for number in range(12):
        frame, now = unsteady.camera.snap(), unsteady.moment
        if number in (0, 11):  # The first is computed directly, the last by interpolation.
            steady = one_source(centroid=[*now.pointing, 0], phase_range_pi=2 * now.depth, **fixed)
            assert_alike(frame, now.power * steady.expected_frame(RAMP), 2e-4)


def test_a_near_source_is_shifted_as_a_far_one_is_computed(one_source):
    near, far = (one_source(centroid=[x, 0.2, 0.3]).expected_image(RAMP) for x in (3 / UNIT_PX, 30 / UNIT_PX))
    assert_alike(near[:, 27:], far[:, :-27], 5e-5)


@pytest.mark.parametrize("kind", ["sinusoids", "walk"])
def test_the_sizes_of_the_unsteadiness(one_source, kind):
    truth = one_source(wander=0.03, wander_kind=kind, jitter=0.005, source_noise=0.02, flicker=0.04).truth
    course = Unsteadiness(truth)
    moments = [course.during(truth, t, t + 0.01) for t in np.arange(4000) * 0.02]
    pointing = np.array([moment.pointing for moment in moments])
    assert np.diff(pointing, axis=0).std() / np.sqrt(2) == pytest.approx(0.005, rel=0.05)
    assert 0.02 < np.ptp(pointing.reshape(-1, 100, 2).mean(axis=1), axis=0).max() < 0.1
    assert np.std([(m.power, m.depth) for m in moments], axis=0) == pytest.approx([0.02, 0.04], rel=0.05)


def test_an_exposure_of_whole_periods_averages_a_sinusoidal_flicker(one_source):
    bench, depths = one_source(flicker=0.04, flicker_hz=100), {}
    for exposure_ms in (10, 0.77):
        bench.camera.set_exposure(exposure_ms)
        depths[exposure_ms] = [(bench.camera.snap(), bench.moment.depth)[1] for _ in range(13)]
    assert np.std(depths[10]) < 1e-9
    assert np.std(depths[0.77]) == pytest.approx(0.04, rel=0.03)


def test_crosstalk_flattens_a_sinusoid_along_its_own_axis(one_source):
    bench, sharp = one_source(crosstalk_px=[0, 0.7]), one_source()
    for places, spot, sigma in ((COLUMNS, (12.5, 0), 0.7), (ROWS, (0, 12.5), 0)):
        levels = np.rint(128 + 40 * np.sin(2 * np.pi * places / 8 + 0.3)).astype(np.uint8)
        depth, kept = 40 * 2 * np.pi / 256, np.exp(-2 * (np.pi * sigma / 8) ** 2)
        ratio = light_near(bench.expected_image(levels), *spot) / light_near(
            sharp.expected_image(levels), *spot
        )
        assert ratio == pytest.approx((special.j1(depth * kept) / special.j1(depth)) ** 2, rel=3e-3)


@pytest.mark.parametrize("spectrum", ["flat", "gaussian"])
def test_a_band_is_the_sum_of_its_wavelengths(one_source, spectrum):
    image = one_source({"optics": {"bandwidth_nm": 10}}, spectrum=spectrum).expected_image(RAMP)
    offsets = np.linspace(-1, 1, 25) * (4.8 if spectrum == "flat" else 16)
    shares = np.ones(25) if spectrum == "flat" else 0.5 ** ((offsets / 5) ** 2)
    lines = [one_source({"optics": {"wavelength_nm": 633 + d}}).expected_image(RAMP) for d in offsets]
    assert_alike(image, np.average(lines, axis=0, weights=shares), 1e-3)


def test_the_backplane_stays_with_the_panel_so_a_shifted_pupil_sees_a_tilt(one_source):
    def spot(**truth):
        image = one_source(**truth).expected_image(BLANK)
        return np.array(np.unravel_index(image.argmax(), image.shape)), image.max()

    # The Strehl ratio of a small aberration is exp(-RMS²).
    assert spot(backplane_rad=0.3)[1] / spot()[1] == pytest.approx(np.exp(-0.09), abs=0.004)
    assert spot(backplane_rad=0.5, pupil_offset_px=[0, 25])[0][1] > spot(backplane_rad=0.5)[0][1]


def test_a_varying_phase_range_bends_only_high_levels(one_source):
    bench, even = one_source(phase_range_variation=0.05), one_source()
    assert bench.expected_image(BLANK) == pytest.approx(even.expected_image(BLANK))
    assert 1e-3 < np.abs(bench.expected_image(BLANK + 255) - even.expected_image(BLANK)).max() / 5400 < 0.2


def test_glare_moves_its_share_into_a_gaussian_veil(one_source):
    veiled, clear = (
        one_source(glare=0.02, glare_width=4).expected_image(BLANK),
        one_source().expected_image(BLANK),
    )
    sigma_px = 4 * UNIT_PX
    veil = 0.02 * 1e5 / (2 * np.pi * sigma_px**2) * np.exp(-0.5 * (np.arange(40) / sigma_px) ** 2)
    assert (veiled - 0.98 * clear)[128, 136:176] == pytest.approx(veil, rel=0.08)


def test_the_cameras_flaws(one_source):
    plain = {"background_e_per_ms": 100, "gain_adu_per_e": 2, "offset_adu": 96, "saturation_adu": 4096}
    plain |= {"photons_per_ms": 0}
    assert one_source(nonlinearity=0.1, **plain).expected_frame(BLANK) == pytest.approx(96 + 2000 * 0.95)
    assert one_source(gamma=0.8, **plain).expected_frame(BLANK) == pytest.approx(96 + 4000 * 0.5**0.8)
    assert one_source(pixel_gain_spread=0.01, **plain).expected_frame(BLANK).std() == pytest.approx(
        20, rel=0.02
    )
    camera = one_source(
        read_noise_spread=0.4, read_noise_e=3, gain_adu_per_e=4, photons_per_ms=0, offset_adu=900
    ).camera
    noise = np.log(np.std([camera.snap()[:40] for _ in range(100)], axis=0) / 4)
    assert (np.exp(noise.mean()), noise.std()) == pytest.approx((3, 0.4), rel=0.04)


def test_a_change_redraws_nothing_and_equals_an_edit_of_the_file(one_source):
    flaws, change = everyday_flaws(4), {"camera_shift_px": np.array([1.5, 2]), "gain_adu_per_e": 0.1}
    changed = one_source(**flaws)
    changed.camera.snap()
    changed.change(**change)
    assert np.array_equal(changed.expected_frame(RAMP), one_source(**flaws | change).expected_frame(RAMP))
    with pytest.raises(InputError, match="Did you mean 'flicker'"):
        changed.change(fliker=0.1)


def test_the_bench_file_gives_the_defaults_and_calibration_has_its_own_source(tmp_path):
    def truth(calibrating=False, **sections):
        bench = SimulatedBench(qsr_lab.load_bench(write_bench(tmp_path, **sections)))
        if calibrating:
            bench.use_one_source()
        return bench.truth

    assert truth(sources={"count": 1}).pair == (0, 0, 0)
    assert truth(sources={"brightness_ratio": 0.5}).brightness_ratio == 0.5
    assert truth(sources={"brightness_ratio": "fit"}).brightness_ratio == 1
    optics = {"bandwidth_nm": 3, "calibration_bandwidth_nm": 0}
    assert (truth(optics=optics).bandwidth_nm, truth(True, optics=optics).bandwidth_nm) == (3, 0)
    assert truth(True).pair == (0, 0, 0)
    bench = SimulatedBench(qsr_lab.load_bench(write_bench(tmp_path, optics=optics)))
    before = bench.truth
    with bench.one_source():
        assert bench.truth != before
    assert bench.truth == before
    assert truth(True, simulation={"second_source_in_calibration": True}).pair == (0.08, 0.05, 0.15)


@pytest.mark.parametrize("pitch_um", [6.5, 20])
def test_a_big_sensor_gets_the_same_light_where_there_is_any(one_source, pitch_um):
    small, big = (
        one_source(
            {"camera": {"shape": [side, side], "pitch_um": pitch_um}}, camera_rotation_deg=30
        ).expected_image(RAMP)
        for side in (200, 1000)
    )
    assert_alike(big[400:600, 400:600], small, 2e-5)
    assert big.sum() == pytest.approx(1e5, rel=0.07)


def test_a_big_sensor_has_its_noise_and_hot_pixels_far_from_the_light_too(one_source):
    truth = {"background_e_per_ms": 5, "gain_adu_per_e": 3, "read_noise_e": 4, "hot_pixels": [[5, 7]]}
    camera = one_source({"camera": {"shape": [1000, 1100]}}, **truth).camera
    first, second = (camera.snap()[:200].astype(float) for _ in range(2))
    assert first[5, 7] == pytest.approx(100 + 3 * 2050, rel=0.1)
    assert first[6:].mean() == pytest.approx(100 + 3 * 50, abs=0.5)
    assert (first - second).var() / 2 == pytest.approx(9 * (50 + 16), rel=0.04)
