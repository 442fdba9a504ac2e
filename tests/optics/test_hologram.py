import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from PIL import Image

import qsr_lab
from benches import FULL, write_bench
from qsr_lab.app.cli import main
from qsr_lab.designs import signed, zernike
from qsr_lab.optics.carriers import centering_tilt, check_carriers, choose_carriers
from qsr_lab.optics.encoding import PhaseCurve
from qsr_lab.optics.geometry import Geometry

CARRIERS = [[20, 10], [10, 20], [-10, 20], [-20, 10]]
Y, X = (np.indices((400, 440)) - np.array([199.5, 219.5])[:, None, None]) / 160
INSIDE = X**2 + Y**2 <= 1


def by_hand(modes, carriers):
    t = INSIDE * sum(
        z * np.cos(2 * np.pi * (a * X + b * Y)) for z, (a, b) in zip(modes, carriers, strict=True)
    )
    return t / np.abs(t).max()


PAPERS = by_hand([1, 2 * X, 2 * Y, np.sqrt(3) * (2 * (X**2 + Y**2) - 1)], CARRIERS)


def test_the_transmittance_is_the_papers_sum(tmp_path):
    bench = write_bench(tmp_path, FULL, hologram={"carriers": CARRIERS})
    assert qsr_lab.hologram(bench, transmittance=True) == pytest.approx(PAPERS, abs=1e-12)


def test_combinations_are_normalised_and_weighted(tmp_path):
    hologram = {"modes": [1, {"Z2": 3, "Z3": -3}, 6], "weights": [1, 2, 0.5], "carriers": CARRIERS[:3]}
    expected = by_hand([1, 2 * np.sqrt(2) * (X - Y), 0.5 * np.sqrt(6) * (X**2 - Y**2)], CARRIERS[:3])
    t = qsr_lab.hologram(write_bench(tmp_path, FULL, hologram=hologram), transmittance=True)
    assert t == pytest.approx(expected, abs=1e-12)


@pytest.mark.parametrize("bits", [8, 10, 16])
@pytest.mark.slow
def test_phase_levels_carry_t_as_their_imaginary_part(tmp_path, bits):
    levels = qsr_lab.hologram(
        write_bench(tmp_path, FULL, slm={"bits": bits}, hologram={"carriers": CARRIERS})
    )
    assert levels.dtype == (np.uint8 if bits == 8 else np.uint16)
    step = 2 * np.pi / 2**bits
    assert np.sin(step * levels - np.pi) == pytest.approx(PAPERS, abs=0.54 * step)


def test_plate_levels_are_amplitude_with_a_sign(tmp_path):
    bench = write_bench(tmp_path, FULL, slm={"modulation": "plate"}, hologram={"carriers": CARRIERS})
    assert (qsr_lab.hologram(bench) - 128.0) / 127 == pytest.approx(PAPERS, abs=0.501 / 127)


@given(st.floats(1.9, 3.5), st.floats(0.8, 1.3))
def test_any_curve_is_inverted_to_its_nearest_level(range_pi, exponent):
    curve = PhaseCurve(range_pi * np.pi * np.linspace(0, 1, 256) ** exponent)
    wanted = np.linspace(-20, 20, 4001)
    shown = np.exp(1j * (curve.phases[curve.levels(wanted)] - wanted))
    widest_gap = max(np.diff(curve.phases).max(), 2 * np.pi - curve.span)
    assert np.abs(np.angle(shown / shown[2000])).max() <= widest_gap


@given(
    st.floats(0, 6.3),
    st.sampled_from([1, -1]),
    st.floats(-15, 15),
    st.sampled_from([zernike.MODES, signed.MODES]),
)
def test_chosen_spots_are_on_pixel_centres_and_clear_of_mixing_products(angle, mirror, shift, modes):
    turn = np.array([[np.sin(angle), np.cos(angle)], [mirror * np.cos(angle), -mirror * np.sin(angle)]])
    geometry = Geometry(
        (400, 400), (512, 600), np.full(2, 199.5), 160, np.array([256, 300.3]) + shift, 1522 * turn
    )
    carriers = choose_carriers(modes, (1.0,) * len(modes), geometry, np.empty((0, 2), dtype=int))
    spots = np.vstack([carriers, -carriers])
    pixels = geometry.to_camera(spots + centering_tilt(geometry))
    assert pixels == pytest.approx(np.rint(pixels), abs=1e-6)
    assert geometry.on_sensor(pixels, 12).all()
    check_carriers(carriers, geometry, is_blazed=False, mixes=True)
    products = (spots[:, None] + spots).reshape(-1, 2)
    assert np.linalg.norm(spots[:, None] - products, axis=2).min() > 4


@pytest.mark.parametrize("ending", ["png", "bmp", "npy"])
def test_the_export_holds_the_levels_exactly(tmp_path, ending):
    bench, output = write_bench(tmp_path), tmp_path / f"hologram.{ending}"
    assert main(["hologram", str(bench), "-o", str(output)]) == 0
    saved = np.load(output) if ending == "npy" else np.asarray(Image.open(output))
    assert np.array_equal(saved, qsr_lab.hologram(bench))


@pytest.mark.parametrize(
    ("bits", "options"), [(12, ["-o", "h.bmp"]), (8, ["-o", "h.png", "--transmittance"])]
)
def test_a_format_that_would_lose_values_is_refused(tmp_path, monkeypatch, capsys, bits, options):
    monkeypatch.chdir(tmp_path)
    assert main(["hologram", str(write_bench(tmp_path, slm={"bits": bits})), *options]) == 1
    assert ".npy" in capsys.readouterr().err
