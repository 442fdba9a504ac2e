"""`qsr gain` on a simulated 12-bit camera with a gain of 0.25, an offset of 100 and 6 e of read noise."""

import json
import tracemalloc

import numpy as np
import pytest

import stack_files
from qsr_lab import InputError, QsrWarning, gain_from_frames
from qsr_lab.app.cli import main

pytestmark = pytest.mark.filterwarnings("error::qsr_lab.QsrWarning")


def pairs(lights, offset=100, full_well=np.inf, floor=0, seed=0):
    random = np.random.default_rng([seed, len(lights)])
    electrons = np.minimum(random.poisson(np.repeat(lights, 2)[:, None, None] * np.ones((48, 48))), full_well)
    frames = offset + 0.25 * (electrons + 6 * random.normal(size=electrons.shape))
    return list(np.clip(np.rint(frames), floor, 4095).astype(np.uint16))


def assert_is_the_camera(gain, offset, read_noise):
    assert gain == pytest.approx(0.25, rel=0.03) and offset == pytest.approx(100, abs=0.1)
    assert read_noise == pytest.approx(6, rel=0.07)


def printed(capsys, *arguments):
    assert main(["gain", "--json", *map(str, arguments)]) == 0
    found = json.loads(capsys.readouterr().out)
    return found["gain_adu_per_e"], found["offset_adu"], found["read_noise_e"]


@pytest.mark.parametrize("full_well", [np.inf, 9000])
@pytest.mark.parametrize("darks", [1, 7, 130])
def test_a_long_series_into_saturation(full_well, darks):
    found = gain_from_frames(
        pairs(np.linspace(0, 20_000, 130), full_well=full_well), pairs([0] * darks, seed=1)
    )
    assert_is_the_camera(found.gain_adu_per_e, found.offset_adu, found.read_noise_e)


@pytest.mark.slow
def test_frames_are_not_kept(tmp_path):
    np.save(tmp_path / "b.npy", pairs(np.linspace(500, 12_000, 300)))
    gain_from_frames(pairs([900]), pairs([0]))  # Loads the libraries.
    tracemalloc.start()
    try:
        gain_from_frames([tmp_path / "b.npy"], pairs([0]))
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert peak < (tmp_path / "b.npy").stat().st_size / 3


def test_an_emva_descriptor_and_wildcards_on_pgm_files(tmp_path, capsys):
    (tmp_path / "images").mkdir()
    lights, lines = np.linspace(1000, 19_000, 9), ["# a comment", "v 3.0", "n 12 48 48"]
    for kind, frames in {"b": pairs(lights), "d": pairs(0 * lights, seed=1)}.items():
        for number, frame in enumerate(frames):
            stack_files.pgm(tmp_path / f"images/{kind}_{number}.pgm", frame[None], 4095)
            lines += [f"{kind} {number},5 120.0"] * (number % 2 == 0) + [f"i images\\{kind}_{number}.pgm"]
        lines += [f"{kind} 7.0", *["i images\\not_needed.pgm"] * 3]
    (tmp_path / "EMVA1288_Data.txt").write_text("\n".join(lines))
    found = printed(capsys, tmp_path / "EMVA1288_Data.txt")
    assert_is_the_camera(*found)
    assert printed(capsys, tmp_path) == found
    assert printed(capsys, "--bright", tmp_path / "images/b_*", "--dark", tmp_path / "images/d_*") == found


@pytest.mark.parametrize(
    ("bright", "dark", "words"),
    [
        (pairs([4000]), pairs([0])[:1] * 2, "Dark frames 1 and 2 are identical"),
        (pairs([900, 4000]), pairs([0]) + pairs([0], seed=1)[:1] * 2, "Dark frames 3 and 4 are identical"),
        (pairs([900]) + pairs([4000])[:1] * 2, pairs([0]), "Bright frames 3 and 4 are identical"),
        (pairs([4000], offset=0), pairs([0], offset=0), "clipped.*black level"),
        (pairs([4000], offset=1), pairs([0], offset=1), "clipped.*black level"),
        (pairs([4000], offset=-9), pairs([0], offset=-9), "clipped.*black level"),
        (pairs([4000], floor=100), pairs([0], floor=100), "clipped.*black level"),
        (pairs([900, 2000, 4000]), pairs([0, 50]), "different exposures"),
        ([f / 65535 for f in pairs([4000])], [f / 65535 for f in pairs([0])], "scaled"),
    ],
)
def test_frames_that_would_mislead_are_refused(bright, dark, words):
    with pytest.raises(InputError, match=words):
        gain_from_frames(bright, dark)


def test_shifted_bits_are_pointed_out():
    with pytest.warns(QsrWarning, match="shifted up by 4"):
        found = gain_from_frames([f << 4 for f in pairs([2000, 6000])], [f << 4 for f in pairs([0])])
    assert found.gain_adu_per_e == pytest.approx(4, rel=0.06)


@pytest.mark.parametrize("bright", ["bright.tif", "pgm/b_*.pgm", "bright_to_saturation.tif"])
def test_the_shared_series(shared, capsys, bright):
    folder, dark = shared / "cases/more/gain", "pgm/d_*.pgm" if "pgm" in bright else "dark.tif"
    found = printed(capsys, "--bright", folder / bright, "--dark", folder / dark)
    assert found == pytest.approx((0.2437, 100.0, 6.22), rel=0.05 if "saturation" in bright else 1e-3)


@pytest.mark.parametrize(("dark", "words"), [("repeated", "identical"), ("no_offset", "black level")])
def test_the_shared_darks_that_are_refused(shared, dark, words):
    with pytest.raises(InputError, match=words):
        gain_from_frames(
            [shared / "cases/more/gain/bright.tif"], [shared / f"cases/more/gain/dark_{dark}.tif"]
        )
