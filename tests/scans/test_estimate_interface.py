"""`qsr estimate --response`, the options of `estimate`, and the table that it returns."""

import io

import numpy as np
import pandas as pd
import pytest

from qsr_lab import InputError, Response, estimate
from qsr_lab.app.cli import main
from scan_sorters import hermite_gauss, line_camera, plus_minus

IDEAL = [[866593, 89740, 22435, 17317], [0, 0, 0, 0]]
CHANNELS = ["a", "b", "c", "d"]


@pytest.fixture
def qsr(tmp_path, monkeypatch, capsys):
    """Runs the command beside a scan of modes 100 µm wide, and three rows of a pair at z = ±30 µm."""
    monkeypatch.chdir(tmp_path)
    z = np.linspace(-200, 200, 21)
    scan = pd.DataFrame(1e6 * hermite_gauss(z / 100) + 50, columns=CHANNELS).assign(z_um=z)
    scan.to_csv("scan.csv", index=False)
    table = pd.DataFrame([1e4 * hermite_gauss(0.3) + 7] * 3, columns=CHANNELS)
    table[CHANNELS[::-1]].to_csv("table.csv", index=False)
    (table / 0.25).to_csv("rates.csv", index=False)
    pd.DataFrame(IDEAL[:1] * 4, columns=CHANNELS).to_csv("ideal.csv", index=False)

    def run(words, status=0):
        try:
            assert main(["estimate", *words.split()]) == status
        except SystemExit as exit:
            assert exit.code == status
        out, err = capsys.readouterr()
        return pd.read_csv(io.StringIO(out)) if out else None, err

    return run


SCAN = "--response scan.csv --background 7 --scan-background 50"


def test_a_pair_in_the_scans_unit(qsr):
    table, said = qsr(f"table.csv {SCAN}")
    assert list(table) == [
        "frame",
        "lz",
        "sigma_lz",
        "status",
        "lz_low",
        "lz_high",
        "systematic_lz",
        "photons",
        "misfit",
    ]
    assert table.lz.tolist() == pytest.approx([30] * 3, abs=0.01) and (table.status == "ok").all()
    assert "z in um" in said and "held at z = 0" in said


def test_rates_columns_and_read_noise(qsr):
    plain = qsr(f"table.csv {SCAN}")[0]
    pd.testing.assert_frame_equal(qsr(f"rates.csv {SCAN} --integration-time 0.25")[0], plain, atol=1e-6)
    noisy = qsr(f"{SCAN} --read-noise 20 --columns a b table.csv")[0]
    assert noisy.lz[0] == pytest.approx(30, abs=0.01) and noisy.sigma_lz[0] > 1.5 * plain.sigma_lz[0]


def test_joint_estimates(qsr):
    for words, name, rows in (
        (f"table.csv {SCAN}", "lz", 3),
        ("--photons 1e6 --columns a b c d ideal.csv", "lx", 4),
    ):
        each, joint = qsr(words)[0], qsr(f"--joint {words}")[0]
        assert len(joint) == 1 and joint[name][0] == pytest.approx(each[name][0], rel=1e-4)
        assert joint[f"sigma_{name}"][0] == pytest.approx(each[f"sigma_{name}"][0] / rows**0.5, rel=0.03)


def test_a_fitted_background_and_a_p_value(qsr):
    table = qsr("table.csv --response scan.csv --scan-background 50 --background fit --joint")[0]
    assert [table.lz[0], table.background[0]] == pytest.approx([30, 7], abs=0.05) and table.p_value[0] < 1e-9


def test_held_axes(qsr):
    table, said = qsr("--columns a b c d ideal.csv --axes x")
    assert (
        (table.status == "off_axis").all() and "4 of 4 frames have no estimate" in said and "--axes" in said
    )


def test_a_cameras_frames_with_one_image_as_their_response(qsr):
    def image(x, y=0.0):
        return np.outer(line_camera(y, 21), line_camera(x, 21))

    random = np.random.default_rng(0)
    np.save("one.npy", 100 + 2 * random.poisson(1e8 * image(0.0)))
    np.save("two.npy", 100 + 2 * random.poisson(1e6 * (image(0.7, 0.2) + 3 * image(-0.5, 0.2)), (3, 21, 21)))
    words = "two.npy --response one.npy --pixel-pitch 50 --offset 100 --photons-per-unit 0.5"
    table, said = qsr(words)
    assert (table.status == "unequal_pair").all() and "--brightness-ratio" in said
    table = qsr(f"{words} --brightness-ratio fit --axes x --joint")[0]
    assert [table.lx[0], table.ly[0], table.cx[0], table.cy[0]] == pytest.approx([60, 0, 10, 20], abs=0.5)
    assert table.brightness_ratio[0] == pytest.approx(3, rel=0.05) and table.status[0] == "ok"
    assert table.photons[0] == pytest.approx(1.2e7 * image(0.0).sum(), rel=0.01)
    np.save("coarse.npy", np.pad(1e6 * image(0.0)[2::4, 2::4], 2))
    assert "too coarsely sampled" in qsr("two.npy --response coarse.npy --pixel-pitch 200", 1)[1]


def test_an_ambiguous_place_comes_with_a_remedy(qsr):
    table, said = qsr(f"table.csv {SCAN} --sources 1")
    assert (table.status == "ambiguous").all() and "Add a channel" in said
    assert table.cz[0] == pytest.approx(30, abs=0.01) and table.cz_low[0] < -30


@pytest.mark.parametrize(
    "words, status, reason",
    [
        (f"table.csv {SCAN} --centroid 200", 1, "does not cover ±l"),
        (f"table.csv {SCAN} --centroid left", 1, 'unless it is "fit"'),
        (f"table.csv {SCAN} --centroid 1 2", 1, "a number for each of z"),
        (f"table.csv {SCAN} --read-noise -1", 1, "0 or more"),
        (f"table.csv {SCAN} --background nan", 1, "0 or more"),
        (f"table.csv {SCAN} --photons 1e6", 2, "flux is fitted"),
        ("table.csv --response table.csv", 1, "no column x, y or z"),
        ("ideal.csv --sources 1", 2, "needs --response"),
        ("ideal.csv --background 1", 2, "needs --response"),
        ("ideal.csv --columns a b c", 2, "expected 4"),
        ("ideal.csv --brightness-ratio high", 2, "neither a number nor 'fit'"),
        (f"table.csv {SCAN} --reach 5", 2, "needs --pixel-pitch"),
        (f"table.csv {SCAN} --pixel-pitch 5", 1, "scan.csv"),
        ("--joint", 2, "required: TABLE"),
    ],
)
def test_bad_options_are_refused(qsr, words, status, reason):
    table, said = qsr(words, status)
    assert table is None and reason in said


@pytest.mark.parametrize(
    "counts, options, reason",
    [
        ([[1, 2, 3]], {}, r"Pass \(n, 2\)"),
        ([[0.2, 0.8]], {}, "probabilities"),
        ([[1, np.inf]], {}, "inf in row 0"),
        ([[5, 5]], {"sources": 3}, "1 or 2"),
        ([[5, 5]], {"photons": 10}, "flux is fitted"),
        ([[5, 5]], {"centroid": 0}, "One source"),
        ([[5, 5]], {"background": [1, 2, 3]}, "each of the 2 channels"),
        ([[5, 5]], {"response": "scan.csv"}, "from_scan"),
        (IDEAL, {"response": None}, "need a response"),
    ],
)
def test_bad_arguments_are_refused(counts, options, reason):
    with pytest.raises(InputError, match=reason):
        estimate(counts, **{"response": Response.from_function(plus_minus, 1), "sources": 1} | options)


def test_estimates_are_a_table():
    found = estimate(IDEAL * 20, photons=1e6)
    table = pd.DataFrame(found)
    assert list(table) == list(found) and table.lx[0] == found.lx[0] == pytest.approx(0.1, abs=1e-3)
    for text in (str(found), found._repr_html_()):
        assert f"{found.lx[0]:.5f} ± {found.sigma_lx[0]:.5f}" in text and "40 frames: 20 " in text
    assert len(str(found).splitlines()) == 13 and not hasattr(found, "l_x")
