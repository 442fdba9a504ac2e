"""The budget's recommendation, the advice after calibration, and the contrast curve."""

import json

import numpy as np
import pytest

import qsr_lab
from benches import write_bench
from qsr_lab.app.cli import main
from qsr_lab.app.planning import design_advice
from scan_trials import TruePairs, airy_pair_bound

pytestmark = pytest.mark.slow

ALONG_X = {"sources": {"axes": "x"}, "readout": {"pixels": "all"}, "simulation": {"photons_per_ms": 3e4}}


def test_the_budget_recommends_a_design_for_the_axes_stated(tmp_path, capsys):
    bench = write_bench(tmp_path, **ALONG_X)
    plot = tmp_path / "contrast.pdf"
    assert main(["budget", str(bench), "0.025", "0", "0", "--json", "--contrast", str(plot)]) == 0
    budget = json.loads(capsys.readouterr().out)
    assert budget["qcrb"] == pytest.approx([1 / (4 * np.pi**2), 0, 0], rel=0.005)
    assert budget["direct_crb"][0] == pytest.approx(airy_pair_bound(0.025), rel=0.02)
    sigmas = {option["design"]: option["sigma"] for option in budget["options"] if option["pixels"] == "all"}
    assert {"zernike", "mask", "direct imaging"} <= set(sigmas) and sigmas["zernike"][1:] == [0, 0]
    assert budget["best"]["design"] == min(sigmas, key=lambda design: sigmas[design][0]) != "zernike"
    assert budget["recommendation"].startswith(f"Recommended: {budget['best']['design']}")
    assert set(budget["contrast"]["ratios"]) == {"zernike", "direct imaging"} and plot.exists()

    cost = (sigmas["zernike"][0] / sigmas["direct imaging"][0]) ** 2
    advice = " ".join(design_advice(qsr_lab.load_bench(bench)).split())
    assert f"needs {float(f'{cost:.2g}'):g} times the photons of a plain camera at lx = 0.025" in advice
    with pytest.raises(qsr_lab.InputError, match="holds lz at 0"):
        qsr_lab.budget(bench, (0.025, 0, 0.1))


def test_a_companion_on_the_contrast_curve_is_found_as_often_as_it_states(tmp_path):
    sources = {"axes": "x", "brightness_ratio": "fit"}
    keys = {"sources": sources, "hologram": {"design": "direct"}, "readout": {"track_centroid": True}}
    bench = write_bench(tmp_path, **ALONG_X | keys)
    curve = qsr_lab.contrast_curve(bench, frames=2, power=0.6)
    l, ratio = curve.l[7], curve.ratios["direct imaging"][7]
    assert ratio < 0.01
    assert TruePairs(bench).share_found((l, 0, 0), ratio, curve.detection, 100) == pytest.approx(
        0.6, abs=0.15
    )
