"""Runs docs/real-data.md on the files that it describes, and checks the figures that it gives."""

import contextlib
import io
import shlex
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest

import follow_page
import qsr_lab
from count_trials import holds
from qsr_lab.app.cli import main

pytestmark = pytest.mark.slow
PAGE = Path(__file__).resolve().parents[2] / "docs/real-data.md"


@pytest.fixture(scope="module")
def page(shared, tmp_path_factory):
    names, data = {}, (shared / "data").as_posix()
    with contextlib.chdir(tmp_path_factory.mktemp("real")):
        for language, text in follow_page.blocks(PAGE):
            if language == "python":
                exec(text.replace('data = "data"', f"data = {data!r}"), names)
            elif language == "sh":
                _, *words, _, _ = shlex.split(text)
                with contextlib.redirect_stdout(io.StringIO()) as printed:
                    assert main([word.replace("data/", f"{data}/") for word in words]) == 0
                names["places"] = pd.read_csv(io.StringIO(printed.getvalue()))
    return SimpleNamespace(**names)


def test_the_command_gives_the_authors_places(page):
    theirs = pd.read_csv(f"{page.data}/sorter/spade_dark.csv")
    assert page.places.status.value_counts().to_dict() == {"ok": 9997, "out_of_range": 3}
    assert (page.places.cx - theirs.authors_x_um).abs().median() < 0.025
    sides = page.places.groupby(theirs.moved)
    figures = [*sides.cx.mean(), *sides.cx.std(), *sides.sigma_cx.mean()]
    assert figures == pytest.approx([-4.0, -101.1, 16.1, 19.3, 14.0, 18.8], abs=0.06)


def test_a_background_gives_the_authors_places_too(page):
    assert (page.noisy.status == "ok").all()
    assert pd.Series(page.noisy.cx).groupby(page.table.moved).mean().tolist() == pytest.approx(
        [0, -81.3], abs=0.05
    )


@pytest.mark.parametrize(
    "name, truth, mean_and_scatter, held, interval",
    [("pairs", 94.8, [100.8, 15.2], 0.98, [84, 111]), ("twins", 0, [23.1, 24.7], 0.99, [0, 51])],
)
def test_real_pairs_read_their_separation(page, name, truth, mean_and_scatter, held, interval):
    each, joint = getattr(page, name), getattr(page, f"all_{name}")
    assert {*each.status, *joint.status} == {"ok"}
    assert [2 * each.lx.mean(), 2 * each.lx.std()] == pytest.approx(mean_and_scatter, abs=0.1)
    assert holds(each, "lx", truth / 2).mean() == pytest.approx(held, abs=0.006)
    assert [*(2 * joint.lx_low), *(2 * joint.lx_high)] == pytest.approx(interval, abs=0.5)


def test_only_the_real_pair_is_taken_for_one(page):
    assert page.all_pairs.p_value < 1e-9 and page.all_twins.p_value == pytest.approx(0.23, abs=0.01)


def test_held_out_planes_of_a_bead_are_placed(page):
    errors = page.depths.cz - page.z_nm[1::2]
    assert (page.depths.status == "ok").all() and holds(page.depths, "cz", page.z_nm[1::2]).all()
    assert np.sqrt(np.mean(errors**2)) < 29.5 and np.abs(errors).max() < 59.5


@pytest.mark.filterwarnings("ignore:.*unequal brightness")
def test_an_unequal_pair_side_by_side_is_flagged_or_read_right(page):
    rows = [np.roll(page.planes[12], -1, axis=1) + np.roll(page.planes[12], 2, axis=1) / 4]
    options = {"response": qsr_lab.Response.from_image(page.planes[12], 130), "read_noise": 16.5}
    assert qsr_lab.estimate(rows, **options).status == "unequal_pair"
    for ratio in (4, "fit"):
        found = qsr_lab.estimate(rows, brightness_ratio=ratio, **options)
        assert found.status == "ok" and holds(found, "lx", 195) and found.lx == pytest.approx(195, abs=3)


@pytest.mark.parametrize("name", ["unequal", "fitted"])
def test_unequal_pairs_of_those_planes_read_within_their_intervals(page, name):
    found = getattr(page, name)
    assert (found.status == "out_of_range").sum() == 1 and holds(found, "lz", page.l_nm).sum() == 41
    assert np.nanmedian(np.abs(found.lz - page.l_nm)) < 45
