"""Values that are not photon counts, and rows and frames that are not what they seem."""

import warnings
from contextlib import nullcontext

import numpy as np
import pytest

from clean_files import screened, stack_alarms, table_alarms
from qsr_lab import InputError, QsrWarning
from qsr_lab.files.scans import read_scan
from qsr_lab.files.stacks.screening import CameraScale
from qsr_lab.files.tables import read_channels, read_counts

pytestmark = pytest.mark.filterwarnings("error::qsr_lab.QsrWarning")

RANDOM = np.random.default_rng(7)
COUNTS = RANDOM.poisson([16850, 1800, 650, 600], (40, 4))
HEADER = "Z1,Z2,Z3,Z4\n"
LIGHT = 8 + 900 * np.exp(-((np.indices((48, 48)) - 24) ** 2).sum(axis=0) / 20)


def rows(values, end="\n", separator=","):
    return "\n".join(separator.join(map(str, row)) for row in np.asarray(values).tolist()) + end


def headed(name):
    return ",".join(name.format(f"Z{j}") for j in range(1, 5)) + "\n"


@pytest.fixture
def save(tmp_path):
    def write(text):
        (tmp_path / "table.csv").write_text(text, encoding="utf-8")
        return tmp_path / "table.csv"

    return write


def exposed(offset=100, gain=0.25, top=4095):
    electrons = np.random.default_rng(1).poisson(LIGHT, (5, 48, 48)) + 1.5 * RANDOM.normal(size=(5, 48, 48))
    frames = np.clip(np.rint(offset + gain * electrons), 0, top).astype(np.uint16)
    return frames, CameraScale(gain, offset, 1.5, top)


@pytest.mark.slow
def test_sound_files_raise_no_alarm(tmp_path):
    assert [alarm for seed in range(300) for alarm in table_alarms(tmp_path / "a.csv", seed)] == []
    assert [alarm for seed in range(300) for alarm in stack_alarms(seed)] == []


@pytest.mark.parametrize(("offset", "gain"), [(100, 0.25), (0, 0.25), (0, 1), (400, 2)])
@pytest.mark.parametrize(
    "widened",
    [
        lambda f: f << 4,
        lambda f: f << 2,
        lambda f: f << 4 | 15,
        lambda f: f << 4 | f >> 8,
        lambda f: np.rint(f * (65535 / 4095)).astype(np.uint16),
        lambda f: 16.0 * f,
    ],
)
def test_shifted_bits_are_undone(widened, offset, gain):
    frames, camera = exposed(offset, gain)
    with pytest.warns(QsrWarning, match="bits were shifted.*divided by"):
        assert np.array_equal(screened(widened(frames), camera), frames)


@pytest.mark.parametrize("offset", [0, 100])
@pytest.mark.parametrize("step", [2, 4, 16])
def test_a_bench_of_shifted_values_reads_them_as_they_are(offset, step):
    frames, _ = exposed(offset, gain=1)
    camera = CameraScale(step, step * offset, 1.5, 65535)
    assert np.array_equal(screened(frames * step, camera), frames * step)


def test_a_full_pixel_stays_saturated_when_its_bits_are_shifted_back():
    frames, camera = exposed(gain=8)
    with pytest.warns(QsrWarning, match="shifted"):
        restored = screened(frames << 4, camera._replace(saturation_adu=65535))
    assert (frames == 4095).any() and np.array_equal(restored >= 65535, frames == 4095)


@pytest.mark.parametrize("divisor", [65535, 4095, None])
def test_fractions_are_refused(divisor):
    frames, camera = exposed()
    with pytest.raises(InputError, match=r"scaled.*not counts"):
        screened((frames / (divisor or frames.max())).astype(np.float32), camera)


@pytest.mark.parametrize(
    ("changed", "words"),
    [
        (lambda f: f / 257, "below the bench's offset"),
        (lambda f: f - 100.0, "dark frame subtracted"),
        (lambda f: np.rint((f - f.min()) * (65535 / np.ptp(f))), "stretched"),
        (lambda f: f * 10, "scaled"),
    ],
)
def test_other_scalings_are_pointed_out(changed, words):
    frames, camera = exposed()
    with pytest.warns(QsrWarning, match=words):
        screened(changed(frames), camera)


@pytest.mark.parametrize("order", [[0, 0, 0, 1, 2, 3, 3, 4], [0, 1, 2, 0, 1, 2, 3, 4]])
def test_repeated_frames_are_left_out(order):
    frames, camera = exposed()
    with pytest.warns(QsrWarning, match="Left out 3 repeated frames"):
        assert np.array_equal(screened(frames[order], camera), frames)


@pytest.mark.parametrize(
    ("heading", "unit"),
    [
        *((headed(f"{{}} ({unit})"), unit) for unit in ("ADU", "V", "mV", "µW", "nA", "DN", "a.u.", "dBm")),
        *((headed(name), "mV") for name in ("{}_mV", "{} [mV]", "{}/mV", "{} in mV")),
        (headed("{}_W"), "W"),
        (headed("{} voltage"), "voltages"),
        (HEADER + "W,W,W,W\n", "W"),
        (HEADER + "(Volts),(Volts),(Volts),(Volts)\n", "Volts"),
        (HEADER + "# pW pW pW pW\n", "pW"),
        ("# Unit: nW\n" + HEADER, "nW"),
        ("# units = 'V'\n", "V"),
        ("% Einheit W\n" + HEADER, "W"),
        ("Vertical Units,V\n" + HEADER, "V"),
        ("# Photodiode powers (uW), 10 ms apart\n" + HEADER, "uW"),
        ("# laser at 5 mW; all values in millivolts\n" + HEADER, "millivolts"),
        ("# [V]\n" + HEADER, "V"),
        ("# Voltage / V\n" + HEADER, "V"),
        ("# Unité : mV\n" + HEADER, "mV"),
        (headed("{} (mW/cm2)"), "mW/cm2"),
        ("# raw camera ADU\n" + headed("{} (counts)"), "ADU"),
        ("# summed grey levels\n" + HEADER, "grey levels"),
        ("# photodiode voltages\n" + HEADER, "voltages"),
        ('# {"run": "b", "unit": "mA"}\n' + HEADER, "mA"),
    ],
)
def test_other_units_are_refused_until_they_are_converted(save, heading, unit):
    path = save(heading + rows(COUNTS[:4] * 4))
    for columns in (None, [1, 2, 3, 4]):
        with pytest.raises(InputError, match=f"{unit}.*σ depends on the number of photons"):
            read_counts(path, columns=columns)
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".*for a heading")
        assert (read_counts(path, columns=[1, 2, 3, 4], photons_per_unit=0.25).values == COUNTS[:4]).all()


def test_a_unit_in_a_column_of_its_own_and_mixed_units(save):
    with pytest.raises(InputError, match="in nW"):
        read_counts(save("Z1,Z2,Z3,Z4,unit\n" + rows(COUNTS[:3]).replace("\n", ",nW\n")))
    with pytest.raises(InputError, match="different units, V and mV"):
        read_counts(save(HEADER + "V,mV,mV,mV\n" + rows(COUNTS[:3])), photons_per_unit=1)
    with pytest.raises(InputError, match="different units"):
        read_scan(save("x,a (V),b (mV)\n0,1,2\n1,2,3\n"))


@pytest.mark.parametrize(
    "remark",
    [
        "laser power 5 mW",
        "Laser power (mW): 5",
        "pump power in mW",
        "APD bias = 250 V, threshold (mV): -30",
        "photons, converted from ADU",
        "gain 4 ADU/e; offset 100 ADU",
        "values are ADU / photon corrected",
        "data of a pair at high NA",
        "channel: A",
        "polarisation (V)",
        "MW off",
        "counts in a single frame",
    ],
)
def test_other_quantities_in_a_title_leave_counts_alone(save, remark):
    assert (read_counts(save(f"# {remark}\n{HEADER}{rows(COUNTS[:4])}")).values == COUNTS[:4]).all()


@pytest.mark.parametrize("names", ["pol_H pol_V ch_A ch_B", "NW NE SW SE", "up dn left right", "A B C D"])
def test_names_that_look_like_units_are_names(save, names):
    path = save(names.replace(" ", ",") + "\n" + rows(COUNTS[:4]))
    assert (read_channels(path, names.split()).values == COUNTS[:4]).all()


@pytest.mark.parametrize(
    ("counts", "start", "span"),
    [
        (COUNTS[:3], 0, 2**53),
        (COUNTS[:5], 50_000, 2**53),
        (COUNTS, 10**9, 2**53),
        (COUNTS, 0, 2**16),
        (RANDOM.poisson([3, 0.3, 0.1, 0], (30, 4)) + np.eye(1, 4, dtype=int), 0, 2**53),
    ],
)
def test_running_totals_are_refused_until_they_are_differenced(save, counts, start, span):
    path = save(HEADER + rows((start + counts.cumsum(axis=0)) % span))
    with pytest.raises(InputError, match=r"running totals.*--running-totals"):
        read_counts(path)
    with pytest.warns(QsrWarning, match="starting values") if start else nullcontext():
        assert np.array_equal(read_counts(path, running_totals=True).values, counts[bool(start) :])
    assert len(read_counts(path, running_totals=False).values) == len(counts)


def test_a_counter_that_is_reset_is_named(save):
    path = save(HEADER + rows(np.vstack([part.cumsum(axis=0) for part in np.split(COUNTS, 2)])))
    with pytest.raises(InputError, match="running totals"):
        read_counts(path)
    with pytest.raises(InputError, match=r"row 22.*reset"):
        read_counts(path, running_totals=True)


@pytest.mark.parametrize(("last", "count"), [("6", 1), ("60", 3), ("60", 40), ("6.02e+0", 4)])
def test_a_last_row_cut_inside_its_last_number_is_left_out(save, last, count):
    with pytest.warns(QsrWarning, match=f"row {count + 2} looks cut"):
        table = read_counts(save(f"{HEADER}{rows(COUNTS[:count])}16860,1791,649,{last}"))
    assert np.array_equal(table.values, COUNTS[:count])


@pytest.mark.parametrize("last", ["16860,1791,649,602", "16860,1791,649,60\n", "160,18,6,6"])
def test_a_whole_last_row_is_read(save, last):
    assert len(read_counts(save(HEADER + rows(COUNTS[:4]) + last)).values) == 5


def test_shares_of_the_light_are_pointed_out(save):
    with pytest.warns(QsrWarning, match="scaled and not counts"):
        read_counts(save(HEADER + rows(COUNTS / COUNTS.sum(axis=1, keepdims=True))))


def test_repeated_rows_are_pointed_out(save):
    with pytest.warns(QsrWarning, match="40 row.*repeat.*from row 3"):
        read_counts(save(HEADER + rows(COUNTS.repeat(2, axis=0))))


@pytest.mark.parametrize(
    "comment",
    [
        "# column_dtypes=int\n# column_headers='{0};;{1};;{2};;{3}'\n#\n# ---- END HEADER ----",
        "# Columns: {0}, {1}, {2} and {3}\n# taken on Tuesday",
        "% fields = {0} {1} {2} {3}",
        '# {{"run": 4, "columns": ["{0}", "{1}", "{2}", "{3}"], "gain": 1}}',
        "#L {0}  {1}  {2}  {3}",
        "# Column 1: {0}\n# Column 2: {1}\n# Column 3: {2}\n# Column 4: {3}",
        "# ch1={0}, ch2={1}, ch3={2}, ch4={3}",
        "Channel names: {0}; {1}; {2}; {3}",
    ],
)
@pytest.mark.parametrize("separator", ["\t", ",", " "])
def test_names_in_a_comment_are_the_header(save, comment, separator):
    body = "\n" + rows(COUNTS[:4, [0, 2, 1, 3]], separator=separator)
    assert (read_counts(save(comment.format("Z1", "Z3", "Z2", "Z4") + body)).values == COUNTS[:4]).all()
    path = save(comment.format("piston", "tilt", "tip", "focus") + body)
    with pytest.raises(InputError, match="has no column Z1"):
        read_counts(path)
    assert (read_counts(path, columns=["piston", "tip", "tilt", "focus"]).values == COUNTS[:4]).all()
