import numpy as np
import pytest

import qsr_lab
from benches import CORNERS, SMALL, Trials, columns, random_flaws, write_bench

pytestmark = pytest.mark.slow


@pytest.mark.parametrize(("seed", "mild"), [(1, False), (2, False), (3, True)])
def test_a_bench_never_seen_before(tmp_path, seed, mild):
    flaws = random_flaws(seed, mild)
    path = write_bench(tmp_path, simulation=flaws)
    steps = qsr_lab.calibrate(path)
    assert [step.verdict for step in steps.values()] == ["pass"] * 5
    assert sum(step.values["patterns"] for step in steps.values()) <= 1000

    camera, slm, geometry, wavefront = (
        steps[name].values for name in ("camera", "slm", "geometry", "wavefront")
    )
    assert camera["gain_adu_per_e"] == pytest.approx(flaws["gain_adu_per_e"], rel=0.03)
    assert (camera["offset_adu"], camera["read_noise_e"]) == pytest.approx((90, 2), abs=0.1)
    assert 3900 < camera["saturation_adu"] <= 4095
    assert len(steps["camera"].arrays["hot_pixels"]) == pytest.approx(
        flaws.get("random_hot_pixels", 0), abs=1
    )
    assert slm["settle_ms"] > flaws.get("lag_ms", 0)
    true_curve = flaws.get("phase_range_pi", 255 / 128) * np.linspace(0, 1, 256) ** flaws.get(
        "phase_exponent", 1
    )
    assert np.std(steps["slm"].arrays["phases"] - np.pi * true_curve) < 0.01
    assert wavefront["pupil_center"] == pytest.approx(
        np.add((119.5, 127.5), flaws.get("pupil_offset_px", 0)), abs=0.3
    )
    assert wavefront["pupil_radius_px"] == pytest.approx(100, abs=0.3)
    aberration = flaws.get("aberration_rad", {})
    assert (
        np.linalg.norm([rms - aberration.get(f"Z{j}", 0) for j, rms in wavefront["aberration_rad"].items()])
        < 0.02
    )
    carriers = np.array([[12, 6], [-6, 12], [0, 0]])
    mapped = wavefront["origin"] + carriers @ np.transpose(geometry["matrix"]) / 100
    assert mapped == pytest.approx(true_spots(carriers, flaws), abs=0.05)

    trials = Trials(write_bench(tmp_path, simulation=flaws | {"photons_per_ms": 1.2e6}))
    limits = (0.0015, 0.0015, 0.004) if mild else (0.003, 0.003, 0.008)
    read = columns([trials.noiseless(l) for l in CORNERS])
    assert (np.abs(read - np.abs(CORNERS)) < limits).all()
    stated = trials.setup.readout.estimator.systematic.in_square(CORNERS)
    assert (np.abs(read**2 - np.square(CORNERS)) < 1.96 * stated).mean() > 0.85
    estimates = trials.estimates((0.08, -0.06, 0.18), 400)
    assert {estimate.status for estimate in estimates} == {"ok"}
    assert (np.abs(columns(estimates).mean(axis=0) - (0.08, 0.06, 0.18)) < limits).all()
    assert columns(estimates).std(axis=0) == pytest.approx(columns(estimates, "sigma_").mean(axis=0), rel=0.2)


def true_spots(carriers, flaws):
    unit_px = 633e-3 * 62.5 / 0.8 / 6.5 * flaws.get("focal_length_scale", 1)
    turned = unit_px * (carriers @ [1, 1j]) * np.exp(-1j * np.radians(flaws["camera_rotation_deg"]))
    offsets = np.column_stack([turned.imag, turned.real * (-1 if flaws.get("camera_mirrored") else 1)])
    return np.array(SMALL["camera"]["shape"]) // 2 + flaws["camera_shift_px"] + offsets
