import re

import numpy as np
import pytest
from PIL import Image

from qsr_lab import InputError, QsrWarning
from qsr_lab.files.slm_files import read_flatness, read_phase_sweep
from qsr_lab.optics.phase_sweep import curve_from_sweep
from sweeps import random_sweep

pytestmark = pytest.mark.filterwarnings("ignore::qsr_lab.QsrWarning")

LEVELS = np.arange(256)
PHASE = 2.6 * np.pi * (LEVELS / 255) ** 1.2
POWER = np.sin(PHASE / 2) ** 2 + 0.01
NOISE = np.random.default_rng(0).normal(size=256)


@pytest.fixture
def read(tmp_path):
    def saved_and_read(header, *columns, bits=8):
        np.savetxt(
            tmp_path / "s.csv",
            np.column_stack(columns),
            "%.6g",
            ",",
            header=header,
            comments="",
            encoding="utf-8",
        )
        return read_phase_sweep(tmp_path / "s.csv", bits)

    return saved_and_read


@pytest.mark.slow
def test_random_sweeps_are_read_right_or_refused_with_the_cause(read, recwarn):
    refusals, errors = [], []
    for sweep in map(random_sweep, range(1000, 1080)):
        try:
            curve = read(f"# fixed level: {sweep.fixed}", sweep.swept, sweep.power)
        except InputError as error:
            refusals.append(str(error))
        else:
            stated = float(re.search(r"± (\S+)π", str(recwarn.pop(QsrWarning).message))[1]) * np.pi
            errors.append(sweep.error(curve))
            assert errors[-1] < max(0.05, 3 * stated / curve.span), sweep.description
    assert np.quantile(errors, 0.95) < 0.04
    assert len(refusals) <= 8
    assert all(re.search("fixed level|too fast", refusal) for refusal in refusals)


@pytest.mark.parametrize(
    ("header", "columns"),
    [
        ("grey,P [dBm]", (LEVELS, 10 * np.log10(POWER) + 3)),
        ("# readings in dB", (LEVELS, 10 * np.log10(POWER) + 30)),
        ("grey,power\n,dBm", (LEVELS, 10 * np.log10(POWER))),
        ("grey,loss (dB)", (LEVELS, -10 * np.log10(POWER))),
        ("# laser at 3 dBm\n# Phase sweep", (LEVELS, POWER)),
        ("level,signal (V)", (LEVELS, -9 * POWER)),
        ("grey,phase (rad)", (LEVELS, (PHASE + 0.05 * NOISE) % (2 * np.pi))),
        ("grey,phase (rad mod 2π)", (LEVELS, np.angle(np.exp(1j * (PHASE + 2 + 3 * (LEVELS == 99)))))),
        ("grey,Phase_deg", (LEVELS, -np.degrees(PHASE))),
        ("grey,phase / π", (LEVELS, PHASE / np.pi)),
        ("grey,retardance (waves)", (LEVELS, PHASE / 2 / np.pi)),
        ("", (LEVELS, POWER, 0 * LEVELS)),
        ("", (LEVELS[:64], LEVELS[::4], POWER[::4])),
        ("power (mW),gray level,std", (POWER, LEVELS, np.abs(NOISE))),
        ("reference level,level,time_s,counts", (0 * LEVELS, LEVELS, LEVELS / 10, POWER)),
        ("", (np.tile(LEVELS[::-1], 3), np.concatenate([POWER, POWER + (LEVELS == 9), POWER])[::-1])),
        ("", (LEVELS, np.sin((PHASE - PHASE[140]) / 2) ** 2)),
        ("", (LEVELS, np.sin((PHASE - PHASE[255]) / 2) ** 2)),
        ("", (LEVELS, (POWER + 3 + 0.05 * NOISE) + 40 * (LEVELS % 50 == 7))),
        ("", (LEVELS[::17], POWER[::17])),
    ],
)
def test_columns_and_units(read, header, columns):
    assert read(header, *columns).phases == pytest.approx(PHASE, abs=0.1)


def test_a_liquid_crystal_with_a_threshold(read):
    phase = 5 * np.pi * (1 - 1 / np.hypot(1, np.maximum(LEVELS - 30, 0) / 50))
    assert read("", LEVELS, np.sin(phase / 2) ** 2).phases == pytest.approx(phase, abs=0.02 * phase[-1])


def test_ten_bits(read):
    phase = np.linspace(0, 2.2 * np.pi, 1024)
    assert read("", range(1024), np.cos(phase), bits=10).phases == pytest.approx(phase, abs=0.02)


def test_the_range_and_the_misfit_are_stated(read):
    with pytest.warns(
        QsrWarning, match=r"range of 2\.(59|6\d)π.*level 205.*misfit is (1\.9|2\.\d)%.*1 stray"
    ):
        read("", LEVELS, POWER + 0.02 * NOISE + (LEVELS == 60))


@pytest.mark.parametrize(
    ("header", "columns", "words"),
    [
        ("", (LEVELS, np.sin(PHASE / 8) ** 2), "never turns round"),
        ("", (LEVELS, PHASE), "phase and not power"),
        ("grey,phase", (LEVELS, PHASE % (2 * np.pi)), "wrapped phase"),
        ("grey,phase (rad)", (LEVELS, POWER), "column is phase"),
        ("", (LEVELS, 10 * np.log10(POWER)), "decibels"),
        ("", (LEVELS, POWER, POWER[::-1]), "third column"),
        ("", (LEVELS, NOISE), "No smooth curve"),
        ("", (LEVELS, 0 * LEVELS), "does not change"),
        ("", (LEVELS, np.sin((LEVELS - 128) / 120) ** 2), "fixed level"),
        ("", (LEVELS[:100], POWER[:100]), "spanning 0 to 255"),
    ],
)
def test_doubtful_sweeps_are_refused(read, header, columns, words):
    with pytest.raises(InputError, match=words):
        read(header, *columns)


@pytest.mark.parametrize("turns", [1.2, 2.0, 2.1, 3.3, 6.0])
def test_the_calibrations_coarse_sweep(turns):
    even = np.linspace(0, 1, 41)
    swept = np.rint(255 * (0.6 * even + 0.4 * np.sin(np.pi * even / 2) ** 2)).astype(int)
    phase = turns * np.pi * (LEVELS / 255) ** 1.3
    power = (0.02 + np.sin(phase[swept] / 2) ** 2) * (1 - 0.15 * even) * (1 + 0.04 * NOISE[:41])
    assert curve_from_sweep(swept, power, 256).phases == pytest.approx(phase, abs=0.05 * phase[-1])


@pytest.mark.parametrize(
    "kind", ["clean", "blip", "noisy", "dbm", "phase_wrapped", "phase", "third_column", "fixed_128"]
)
def test_shared_sweeps(shared, kind):
    curve = read_phase_sweep(shared / "cases" / f"sweep_{kind}.csv", 8)
    assert curve.phases == pytest.approx(2.3 * np.pi * LEVELS / 255, abs=0.02)


def test_the_real_noisy_sweep(shared):
    curve = read_phase_sweep(shared / "data/slm/adelab_Raw0.csv", 8)
    assert (curve.span / np.pi, curve.level_at(np.pi)) == (
        pytest.approx(2, abs=0.15),
        pytest.approx(125, abs=5),
    )


@pytest.mark.parametrize("corner", ["Y/X", "", None])
@pytest.mark.parametrize("separator", ",;\t")
def test_a_flatness_table_gives_what_its_bitmap_gives(tmp_path, corner, separator):
    levels = np.random.default_rng(0).integers(0, 1024, (30, 40), dtype=np.uint16)
    Image.fromarray(levels).save(tmp_path / "a.png")
    rows = levels.tolist()
    if corner is not None:
        rows = [[corner, *range(40)], *([number, *row] for number, row in enumerate(rows))]
    (tmp_path / "a.csv").write_text("\n".join(separator.join(map(str, row)) for row in rows))
    table, bitmap = (read_flatness(tmp_path / name, (30, 40), 1024) for name in ("a.csv", "a.png"))
    assert np.array_equal(table, bitmap)
    with pytest.raises(InputError, match="made for this panel"):
        read_flatness(tmp_path / "a.csv", (40, 30), 1024)


def test_the_shared_santec_file(shared):
    files = (shared / "cases" / f"santec_flatness.{ending}" for ending in ("csv", "png"))
    assert np.array_equal(*(read_flatness(file, (256, 256), 1024) for file in files))
