import json
from dataclasses import replace

import numpy as np
import pytest

import qsr_lab
from benches import FULL, Trials, columns, write_bench
from qsr_lab.app.cli import main
from qsr_lab.bench.state import nominal_state
from qsr_lab.files.masks import read_mask, write_mask
from qsr_lab.optics.waves import phasor
from qsr_lab.planning.bound import Bound, Cases, Detection
from qsr_lab.planning.mask_design import GRID, mask_beam
from qsr_lab.theory import Clear
from qsr_lab.theory.direct import bound_on, direct_fisher, sampled_aperture

L = (0.025, 0.025, 0.025)
QUIET = {"read_noise_e": 0, "gain_adu_per_e": 10, "saturation_adu": 1e9}


def central_pixel_variance(l, side):
    """Over the QCRB, per detected photon, for four lone spots: sums over the pupil and over one pixel."""
    x, y = np.mgrid[-1:1:201j, -1:1:201j].reshape(2, -1)
    x, y = x[x**2 + y**2 < 1], y[x**2 + y**2 < 1]
    modes = np.array([x**0, 2 * x, 2 * y, 3**0.5 * (2 * (x**2 + y**2) - 1)])
    modes[1:] -= modes[1:].mean(axis=1, keepdims=True)
    nodes, weights = np.polynomial.legendre.leggauss(4)
    across, down = (side / 2 * axis.reshape(-1, 1) for axis in np.meshgrid(nodes, nodes))

    def counts(l):
        field = np.exp(-1j * np.pi * (2 * (l[0] + across) * x + 2 * (l[1] + down) * y + l[2] * (x**2 + y**2)))
        return np.abs(modes @ field.T) ** 2 @ np.outer(weights, weights).ravel()

    mean = counts(l)
    slopes = np.array([*((counts(l + step) - counts(l - step)) / 2e-5 for step in 1e-5 * np.eye(3)), mean])
    variance = np.diag(np.linalg.inv(slopes / mean @ slopes.T))[:3] * mean.sum()
    return variance * np.pi**2 * np.array([4, 4, 1 / 3])


@pytest.mark.slow
def test_the_budget_matches_an_independent_diffraction_calculation(tmp_path, capsys):
    """The reference figures are for noiseless pixels of 0.1 λf/R."""
    bench = write_bench(tmp_path, FULL, camera=QUIET | {"pitch_um": 6.1816})
    assert main(["budget", str(bench), *map(str, L), "--photons", "1e9", "--json"]) == 0
    budget = json.loads(capsys.readouterr().out)
    assert budget["light"]["central pixels"] == pytest.approx(6e-4, rel=0.05)
    ratios = {(o["design"], o["pixels"]): o["variance_over_qcrb_incident"] for o in budget["options"]}
    wanted = central_pixel_variance(L, side=0.1) / budget["light"]["central pixels"]
    assert ratios["zernike", "central"][:2] == pytest.approx(wanted[:2].tolist(), rel=0.02)
    # The Z4 spot is so dark here that the other spots' tails, which lone spots lack, add to its noise.
    assert wanted[2] < ratios["zernike", "central"][2] < 1.3 * wanted[2]
    assert ratios["direct imaging", "all"] == pytest.approx([15, 15, 212], rel=0.1)
    assert budget["best"]["design"] == "mask"


@pytest.mark.slow
def test_the_exposure_asked_for_gives_the_precision_wanted(tmp_path):
    l, wanted = (0.08, 0.05, 0.15), np.array([0.002, 0.002, 0.004])
    option = qsr_lab.budget(write_bench(tmp_path), l, sigma=tuple(wanted)).current
    assert option.frames_needed == 1
    estimates = Trials(write_bench(tmp_path, camera={"exposure_ms": option.exposure_needed_ms})).estimates(
        l, 400
    )
    assert (columns(estimates).std(axis=0) / wanted).max() == pytest.approx(1, abs=0.12)


def one_mask(l, detection, **source):
    """The bound as a function of the mask: its figures, its smooth maximum and that one's gradient."""
    path = nominal_state(qsr_lab.demo_bench(), (512, 512), (512, 512)).system.with_part("source", **source)
    beam = mask_beam(path)
    bound = Bound(path, [(GRID, GRID)], beam, Cases(np.array([l]), np.ones(1)), detection)

    def of_mask(mask):
        ratios, worst, (gradient,) = bound.of_screens([screen := beam * phasor(mask)])
        return ratios[0], worst, (gradient * screen.conj()).imag

    return of_mask


@pytest.mark.parametrize(
    ("tracks", "axes", "source"), [(False, "xyz", {}), (True, "xz", {"sine": 0.9, "emitter": "isotropic"})]
)
def test_the_masks_gradient_is_the_slope_of_its_cost(tracks, axes, source):
    of_mask = one_mask((0.05, -0.03, 0.1), Detection(3e5, 0.2, 2, 3.5, tracks, False, 1.2, axes), **source)
    mask, direction = 0.3 * np.random.default_rng(0).normal(size=(2, len(GRID), len(GRID)))
    slope = (of_mask(mask + 0.01 * direction)[1] - of_mask(mask - 0.01 * direction)[1]) / 0.02
    assert (of_mask(mask)[2] * direction).sum() == pytest.approx(slope, rel=0.02)


def test_a_flat_mask_is_direct_imaging():
    flat, detection = np.zeros((len(GRID),) * 2), Detection(3e5, 0.1, 1.4**2, 3.5)
    assert one_mask(L, detection)(flat)[0] == pytest.approx([17, 17, 230], rel=0.1)
    along_x = one_mask((0.1, 0, 0), replace(detection, axes="x", pixel_variance=1e-3, radius=8))(flat)[0]
    ideal = bound_on(direct_fisher(sampled_aperture(Clear()), (0.1, 0, 0), "x"), "x")
    # The ideal camera also has the far tails of the image.
    assert 1 < along_x[0] / (4 * np.pi**2 * ideal[0]) < 1.15 and not along_x[1:].any()


def test_masks_carry_a_version_and_are_never_unpickled(tmp_path):
    path, mask = tmp_path / "mask.npy", np.random.default_rng(0).normal(size=(32, 32))
    write_mask(path, mask)
    assert np.array_equal(read_mask(path), mask)
    path.write_bytes(path.read_bytes().replace(b"version 1", b"version 2"))
    with pytest.raises(qsr_lab.InputError, match="Upgrade"):
        read_mask(path)
    np.save(path, mask)
    assert np.array_equal(read_mask(path), mask)
    np.save(path, np.array([{}]))
    with pytest.raises(qsr_lab.InputError, match="Cannot read the mask"):
        read_mask(path)


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        (["0.5", "0", "0", "-o", "m.npy"], "Keep |l| within"),
        ([*map(str, L), "-o", "m.png"], ".npy"),
        ([*map(str, L), "-o", "bench.toml"], "--overwrite"),
    ],
)
def test_design_refuses_before_it_starts(tmp_path, monkeypatch, capsys, arguments, words):
    monkeypatch.chdir(tmp_path)
    assert main(["design", str(write_bench(tmp_path)), *arguments]) == 1
    assert words in capsys.readouterr().err
