"""What alignment measures, against the simulator's truth, and what it says."""

import io
import json
from contextlib import contextmanager

import numpy as np
import pytest

import qsr_lab
from benches import random_flaws, write_bench
from everyday import everyday_flaws
from qsr_lab.app.calibrate import rig_with_one_source
from qsr_lab.app.cli import main
from qsr_lab.display.align_text import sketch
from qsr_lab.live.align.aligner import Aligner
from two_pass_benches import TWO_PASS, two_pass_flaws


@contextmanager
def aligning(folder, pattern="blank", **changes):
    """Yields the aligner, after a survey and with the exposure set, and its views."""
    bench = qsr_lab.load_bench(write_bench(folder, **changes))
    with rig_with_one_source(bench) as rig:
        aligner = Aligner(bench, rig, pattern)
        aligner.survey()
        aligner.set_exposure()
        yield aligner, aligner.views()


def first_view(folder, pattern="blank", **changes):
    with aligning(folder, pattern, **changes) as (_, views):
        return next(views)


def test_a_flawless_bench_needs_nothing(tmp_path):
    with aligning(tmp_path) as (aligner, views):
        for name in aligner.pattern_names:
            aligner.show(name)
            aligner.set_exposure()
            view = next(views)
            assert (view.pattern.name, view.advice) == (name, []) and 0.5 < view.peak < 0.8
            assert np.nanmax(abs(view.found - view.expected)) < 1
            assert name == "hologram" or view.focus == pytest.approx(1, abs=0.02)
    assert np.isfinite(view.found).all() and aligner.run_exposure_ms == view.exposure_ms


@pytest.mark.parametrize(("z4", "way"), [(-0.9, "towards"), (1.5, "away from")])
def test_it_says_what_to_move_however_the_camera_is_turned(tmp_path, z4, way):
    flaws = {"camera_shift_px": [25, -20], "pupil_offset_px": [12, -18], "aberration_rad": {"Z4": z4}}
    view = first_view(
        tmp_path, "outline", simulation=flaws | {"camera_rotation_deg": 130, "camera_mirrored": True}
    )
    (beam,) = view.survey.beams
    np.testing.assert_allclose(view.survey.zero_order, (128 + 25, 136 - 20), atol=0.3)
    np.testing.assert_allclose(beam.offset_px, (12, -18), atol=1)
    assert beam.defocus == pytest.approx(-z4 * np.sqrt(12) / np.pi, rel=0.08)
    said = " ".join(view.advice)
    for words in (
        ") up and",
        ") right in the picture",
        "to lower rows and higher columns",
        f"{way} the lens",
    ):
        assert words in said


@pytest.mark.parametrize("flaws", [random_flaws(1), everyday_flaws(2)], ids=["flawed", "everyday"])
def test_an_unknown_camera_and_a_restless_bench_do_not_mislead_it(tmp_path, flaws):
    """These cameras have hot pixels, and saturate at 4095 while they claim 16 bits."""
    view = first_view(tmp_path, simulation=flaws)
    np.testing.assert_allclose(view.survey.beams[0].offset_px, flaws["pupil_offset_px"], atol=3)
    assert view.saturation_adu == 4095 and 0.4 < view.peak < 0.85


def test_each_reflection_is_placed_on_its_own(tmp_path):
    flaws = two_pass_flaws(3) | {"pupil_offset_px": [3, -2], "second_offset_px": [-19, 24]}
    with aligning(tmp_path, "outline2", base=TWO_PASS, simulation=flaws) as (aligner, views):
        view = next(views)
        aligner.show("hologram")  # There is no sorter file yet.
        assert "cannot be shown" in next(views).advice[-1]
    np.testing.assert_allclose([beam.offset_px for beam in view.survey.beams], [(3, -2), (-19, 24)], atol=3)
    said = " ".join(view.advice)
    assert "move the second reflection to higher rows and lower columns" in said
    assert "return mirror" in said and "first reflection" not in said


def test_the_focus_figure_follows_the_strehl_ratio(tmp_path):
    view = first_view(tmp_path, simulation={"aberration_rad": {"Z4": 0.5}})
    assert view.focus == pytest.approx(np.sinc(0.5 * np.sqrt(3) / np.pi) ** 2, abs=0.05)


@pytest.mark.parametrize(
    ("flaws", "words"),
    [
        ({"photons_per_ms": 0, "random_hot_pixels": 50}, "No light"),
        ({"phase_range_pi": 0}, "Gratings do not move the beam"),
        ({"unmodulated_power": 0.7}, "Turn the polariser"),
        ({"camera_shift_px": [110, 0]}, "too near the sensor's edge"),
        ({"photons_per_ms": 1e12}, "Dim the source"),
        ({"aberration_rad": {"Z4": -4}}, "Far from focus. Move the camera towards"),
        ({"aberration_rad": {"Z4": 7}}, "Far from focus. Move the camera away"),
        ({"pupil_radius_scale": 0.6}, "Open the iris"),
        ({"focal_length_scale": 0.8}, "0.80 times as far"),
    ],
)
def test_each_fault_is_named(tmp_path, flaws, words):
    assert words in " ".join(first_view(tmp_path, simulation=flaws).advice)


def test_the_exposure_stays_within_the_benchs_limit(tmp_path):
    view = first_view(tmp_path, camera={"max_exposure_ms": 20}, simulation={"photons_per_ms": 1e3})
    assert view.exposure_ms == 20 and "Dim" in " ".join(view.advice)


def test_the_sketch_shows_the_spot_beside_its_mark(tmp_path):
    rows = sketch(first_view(tmp_path, simulation={"camera_shift_px": [-40, 60]}), 16).splitlines()[1:-1]
    cells = np.array([list(row[1:-1]) for row in rows])
    assert np.argwhere(cells == "O").tolist() == [[8, 17]]
    np.testing.assert_allclose(np.argwhere(cells == "@").mean(axis=0), (5, 24), atol=1)


def test_the_command_obeys_typed_lines(tmp_path, monkeypatch, capsys):
    monkeypatch.setattr("sys.stdin", io.StringIO("nonsense\nh\ne\nq\n"))
    assert main(["align", str(write_bench(tmp_path))]) == 0
    out, err = capsys.readouterr()
    assert "hologram   exposure" in out and "Aligned" in out and "write exposure_ms = " in err


def test_the_command_in_a_script(tmp_path, capsys):
    bench = str(write_bench(tmp_path, simulation={"camera_shift_px": [3, 30]}))
    assert main(["align", bench, "--frames", "2", "--json", "--auto-exposure"]) == 0
    _, last = map(json.loads, capsys.readouterr().out.splitlines())
    assert last["spots"][0]["found"] == pytest.approx([131, 166], abs=0.2) and "left" in last["advice"][0]
    assert main(["align", bench, "--pattern", "grating2"]) == 1
    assert "Use one of: blank, grating, outline, hologram" in capsys.readouterr().err
