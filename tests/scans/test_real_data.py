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
from qsr_lab.app.cli import main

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
    assert (page.places.status == "ok").sum() >= 9997
    assert (page.places.cx - theirs.authors_x_um).abs().median() < 0.025
    assert page.places.groupby(theirs.moved).cx.mean().tolist() == pytest.approx([-4.0, -101.1], abs=0.1)


def test_a_background_gives_the_authors_places_too(page):
    assert np.nanmedian(np.abs(page.noisy.cx - page.table.authors_x_um)) < 1


def test_real_pairs_read_their_separation(page):
    assert (page.pairs.status == "ok").all()
    assert 2 * page.pairs.lx.mean() == pytest.approx(94.8, abs=10)
    assert np.mean((page.pairs.lx_low < 47.4) & (page.pairs.lx_high > 47.4)) > 0.92
    assert page.all_pairs.lx_low < 47.4 < page.all_pairs.lx_high


def test_pairs_of_home_frames_may_be_one_source(page):
    assert np.mean(page.twins.lx_low == 0) > 0.93
    assert page.all_twins.lx_low == 0 and page.all_twins.status == "poor_fit"


def test_held_out_planes_of_a_bead_are_placed(page):
    errors = page.depths.cz - page.z_nm[1::2]
    assert (page.depths.status == "ok").all()
    assert np.sqrt(np.mean(errors**2)) < 35
    assert (np.abs(errors) < 2 * page.depths.systematic_cz).all()
