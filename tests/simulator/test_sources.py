"""Extended, vibrating and coherent sources, against the Airy pattern's closed forms."""

import numpy as np
import pytest
from scipy import special

import qsr_lab
from benches import write_bench
from qsr_lab.errors import InputError
from qsr_simulators import SimulatedBench

UNIT_PX = 633e-3 * 62.5 / 0.8 / 6.5
BLANK = np.zeros((240, 256), dtype=np.uint8)
OIL = {"numerical_aperture": 1.4, "refractive_index": 1.518}


@pytest.fixture
def bench_with(tmp_path):
    def build(sections=None, **truth):
        truth = {"pair": [0, 0, 0], "photons_per_ms": 1e5} | truth
        return SimulatedBench(qsr_lab.load_bench(write_bench(tmp_path, simulation=truth, **sections or {})))

    return build


def transfer(image, sharp, column):
    """What a blur multiplies the image's spectrum by, and the frequency along x in radians per λ/NA."""
    blurred, plain = (np.fft.rfft(each.sum(axis=0, dtype=float))[column] for each in (image, sharp))
    return blurred / plain, 2 * np.pi * column / image.shape[1] * UNIT_PX


@pytest.mark.parametrize("size", [0.05, 0.15])
@pytest.mark.parametrize("shape", ["gaussian", "sphere"])
def test_a_bead_blurs_by_its_form_factor(bench_with, shape, size):
    image = bench_with(size=size, source_shape=shape).expected_image(BLANK)
    found, k = transfer(image, bench_with().expected_image(BLANK), np.array([15, 30, 50]))
    kr = k * size * 5**0.5
    form = np.exp(-0.5 * (k * size) ** 2) if shape == "gaussian" else 3 * special.spherical_jn(1, kr) / kr
    assert found == pytest.approx(form, abs=1.5e-3)


def test_axial_size_lowers_the_peak(bench_with):
    ratio = bench_with(axial_size=0.1).expected_image(BLANK).max() / bench_with().expected_image(BLANK).max()
    assert ratio == pytest.approx(1 - (np.pi * 0.1) ** 2 / 12, abs=3e-4)


@pytest.mark.parametrize("hz", [3, 47, 1000, 1e5 + 30])
def test_vibration_within_an_exposure_is_the_mean_over_its_path(bench_with, hz):
    bench, sharp = bench_with(vibration=[0.08, 0, 0], vibration_hz=hz), bench_with().expected_image(BLANK)
    found, k = transfer(bench._light(0.3, 0.31), sharp, 40)
    times = 0.3 + 0.01 * (np.arange(200_000) + 0.5) / 200_000
    path = 0.08 * np.sin(2 * np.pi * hz * times + bench._unsteadiness._vibration_phase)
    assert found == pytest.approx(np.exp(1j * k * path).mean(), abs=3e-4)


@pytest.mark.parametrize("coherence", [-1, -0.1, 0.3])
def test_coherent_sources_interfere(bench_with, coherence):
    image = bench_with(pair=[0.2, 0, 0], coherence=coherence).expected_image(BLANK)
    incoherent = bench_with(pair=[0.2, 0, 0]).expected_image(BLANK)
    overlap = 2 * special.j1(2 * np.pi * 0.4) / (2 * np.pi * 0.4)
    assert image.sum() / incoherent.sum() == pytest.approx(1 + coherence * overlap, abs=0.01)
    # Midway the two fields are equal. Across the pixel they part, by their relative slope times x.
    slope = 2 * np.pi * special.jv(2, 2 * np.pi * 0.2) / special.j1(2 * np.pi * 0.2)
    expected = 1 + coherence * (1 - 2 * slope**2 / (12 * UNIT_PX**2))
    assert image[128, 136] / incoherent[128, 136] == pytest.approx(expected, abs=0.001)


def test_a_further_source_takes_its_share_and_is_off_in_calibration(bench_with):
    bench = bench_with(further_source=[0.3, 0.1, 0.2], further_source_share=0.1)
    alone, other = (bench_with(centroid=r).expected_image(BLANK) for r in ([0, 0, 0], [0.3, 0.1, 0.2]))
    assert np.abs(bench.expected_image(BLANK) - 0.9 * alone - 0.1 * other).max() < 1e-5 * alone.max()
    with bench.one_source():
        assert np.array_equal(bench.expected_image(BLANK), alone)


@pytest.mark.parametrize(
    ("sources", "sizes", "calibrated_with"),
    [
        ({"size": 0.05, "axial_size": 0.03}, (0.05, 0.03), (0.05, 0.03)),
        ({"size": 0.05, "axial_size": 0.03, "calibration_size": 0}, (0.05, 0.03), (0, 0)),
        ({"diameter_nm": 100, "calibration_size": 0.02473}, (0.04945, 0.04561), (0.02473, 0.02281)),
    ],
)
def test_sizes_default_to_the_bench_files(bench_with, sources, sizes, calibrated_with):
    bench = bench_with({"sources": sources, "optics": OIL})
    with bench.one_source():
        assert (bench.truth.size, bench.truth.axial_size) == pytest.approx(calibrated_with, abs=1e-5)
    assert (bench.truth.size, bench.truth.axial_size) == pytest.approx(sizes, abs=1e-5)


@pytest.mark.parametrize(
    ("sources", "optics", "words"),
    [
        ({"axes": ""}, {}, "letters x, y and z"),
        ({"axes": "xx"}, {}, "letters x, y and z"),
        ({"axes": "x,y"}, {}, "letters x, y and z"),
        ({"diameter_nm": 100}, {}, "needs numerical_aperture"),
        ({"diameter_nm": 100, "size": "fit"}, OIL, "stands for size"),
        ({"diameter_nm": 1000}, OIL, "smaller sources"),
        ({"calibration_emitter": "isotropic"}, {}, "needs numerical_aperture"),
    ],
)
def test_mistakes_in_the_sources_keys_are_named(tmp_path, sources, optics, words):
    with pytest.raises(InputError, match=words):
        qsr_lab.load_bench(write_bench(tmp_path, sources=sources, optics=optics))
