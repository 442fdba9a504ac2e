import warnings

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from qsr_lab import InputError, QsrWarning
from qsr_lab.files.scans import read_scan, shared_channels
from qsr_lab.files.tables import read_channels, read_counts

pytestmark = pytest.mark.filterwarnings("ignore::qsr_lab.QsrWarning")

HEADER, ROWS = "Z1,Z2,Z3,Z4\n", "9000,800,700,600\n9100,810,710,610\n"
VALUES = np.array([[9000, 800, 700, 600], [9100, 810, 710, 610]])


def headed(name):
    return ",".join(name.format(f"Z{j}") for j in range(1, 5)) + "\n"


@pytest.fixture
def save(tmp_path):
    def write(text, name="table.csv"):
        (tmp_path / name).write_text(text, encoding="utf-8")
        return tmp_path / name

    return write


@pytest.mark.parametrize(
    ("heading", "per_second"),
    [
        *(
            (headed(name), 1)
            for name in ("{} (cps)", "{} [1/s]", "{}_Hz", "{} counts/s", "{} (s^-1)", "{}/Hz")
        ),
        *((headed(name), 1) for name in ("{}_rate", "rate {} (Hz)", "{} (counts per second)", "{} (s⁻¹)")),
        (headed("{} (kcps)"), 1e3),
        (headed("{} (counts/ms)"), 1e3),
        (headed("{} [MHz]"), 1e6),
        (headed("{} (cpm)"), 1 / 60),
        (HEADER + "# Hz,Hz,Hz,Hz\n", 1),
        (HEADER + "kHz,kHz,kHz,kHz\n", 1e3),
        (HEADER + "[c/s],[c/s],[c/s],[c/s]\n", 1),
        ("# cps cps cps cps\n", 1),
        ("# Units: kHz\n" + HEADER, 1e3),
        ("# Dark-corrected counts/s\n" + HEADER, 1),
        ("# background subtracted count rates (Hz)\n" + HEADER, 1),
        ("# Scan 4: photon flux in s^-1\n" + HEADER, 1),
        ("# Frequency counter output in Hz\n" + HEADER, 1),
        ("Count rates\n" + HEADER, 1),
        ("# APD signal, photons/s\n" + HEADER, 1),
        ("# Count rate (Hz), 80 MHz laser\n" + HEADER, 1),
        ("% all values in counts per second\n", 1),
    ],
)
def test_rates_need_an_integration_time(save, heading, per_second):
    path = save(heading + ROWS)
    for columns in (None, [1, 2, 3, 4]):
        with pytest.raises(InputError, match=r"rates.*integration time.*--integration-time"):
            read_counts(path, columns=columns)
        counts = read_counts(path, columns=columns, integration_time_s=0.5).values
        assert counts == pytest.approx(VALUES * per_second / 2)


@pytest.mark.parametrize(
    "remark",
    [
        "integration time 0.01 s",
        "Integration time (ms): 10",
        "integration_time_s = 1e-2",
        "Dwell time,10,ms",
        "exposure: 10000 µs",
        "gate time 0,01 sec; total integration time 5 s",
        "10 ms bins",
        "10 ms per point",
        "t_int=10ms",
    ],
)
def test_a_stated_time_is_used_and_reported(save, remark):
    for text in (f"# {remark}\n{headed('{} (cps)')}{ROWS}", f"{HEADER}{ROWS}# in cps, {remark}"):
        with pytest.warns(QsrWarning, match="integration time of 0.01 s"):
            assert read_counts(save(text)).values == pytest.approx(VALUES / 100)


def test_each_row_may_state_its_own_time(save):
    path = save(f"exposure_ms,{headed('{} (Hz)')}10,9000,800,700,600\n20,9100,810,710,610")
    assert read_counts(path).values == pytest.approx(VALUES * [[0.01], [0.02]])


@pytest.mark.parametrize(
    "remark",
    [
        "integration time 0.01 s",
        "frame rate 100 Hz, exposure 10 ms",
        "Sample rate (Hz): 100",
        "dark count rate 25 cps",
        "dark counts in cps: 25",
        "80 MHz laser, stage at 2 mm/s",
        "raw counts, not cps",
        "chopper frequency in Hz",
        "counts per 10 ms",
        "peak rate,1e6,cps",
    ],
)
def test_other_rates_in_a_title_leave_counts_alone(save, remark):
    assert (read_counts(save(f"# {remark}\n{HEADER}{ROWS}")).values == VALUES).all()


@pytest.mark.parametrize(
    ("text", "time_s", "words"),
    [
        (f"# cps\n# exposure 1 s\n{HEADER}{ROWS}# exposure 2 s\n{ROWS}", None, "different integration times"),
        (f"# cps\n# exposure 10\n{HEADER}{ROWS}", None, "integration time is missing"),
        (f"Z1 (cps),Z2,Z3,Z4\n{ROWS}", 1, "'Z2' does not say so"),
        (headed("{} (counts)") + ROWS, 1, "says counts"),
        (HEADER + ROWS, 0, "above 0"),
    ],
)
def test_doubtful_rates_are_refused(save, text, time_s, words):
    with pytest.raises(InputError, match=words):
        read_counts(save(text), integration_time_s=time_s)


def labview(names, unit="Counts", separator="\t", mark=".", segments=2, x="0.010"):
    lines = ["LabVIEW Measurement|", f"Separator|{'Comma' if separator == ',' else 'Tab'}"]
    lines += [f"Decimal_Separator|{mark}", "***End_of_Header***|"]
    for rows in np.split(VALUES, segments):
        lines += ["|", "Channels|4||||", "Samples|1|1|1|1|", "Y_Unit_Label" + f"|{unit}" * 4]
        lines += ["X0|0|0|0|0|", "***End_of_Header***|||||", f"X_Value|{'|'.join(names)}|Comment"]
        lines += ["|".join([x, *(f"{v}.000" for v in row)]).replace(".", mark) for row in rows]
    return "\n".join([*lines[:-1], lines[-1] + "|a comment"]).replace("|", separator)


@pytest.mark.parametrize("options", [{}, {"segments": 1}, {"mark": ","}, {"separator": ","}, {"x": ""}])
def test_labview(save, options):
    assert (read_counts(save(labview(HEADER[:-1].split(","), **options))).values == VALUES).all()
    untitled = save(labview(["Untitled", "Untitled 1", "Untitled 2", "Untitled 3"], **options))
    assert (read_counts(untitled, columns=[2, 3, 4, 5]).values == VALUES).all()
    with pytest.raises(InputError, match="--columns"):
        read_counts(untitled)
    with pytest.raises(InputError, match="rates"):
        read_counts(save(labview(HEADER[:-1].split(","), unit="Hz", **options)))


@pytest.mark.parametrize("space", ["\u00a0", "\u202f", " \u00a0 ", "\u00a0\u00a0", "\u3000"])
@pytest.mark.parametrize("header", [HEADER, ""])
def test_odd_spaces_between_cells(save, space, header):
    assert (read_counts(save((header + ROWS).replace(",", space))).values == VALUES).all()


@pytest.mark.parametrize(
    ("header", "units"),
    [
        ("z_um,X_UM,frame,minus,plus", ("um", "um")),
        ("z (nm),x [µm],Time (s),minus (counts),Plus", ("um", "nm")),
        ("z,x,moved,minus,plus\nmm,mm,,counts,counts", ("mm", "mm")),
        ("# A scan along x and z\nstage z/mm,x_waists,repeat,minus,plus", ("waists", "mm")),
        ("z_mm,x_um,t,minus,plus\nmm,-,s,-,-", ("um", "mm")),
        ("# z x index minus plus", ("", "")),
    ],
)
def test_scan_columns(save, header, units):
    path = save(f"{header}\n-1,0.5,0,-0.25,30\n2,-0.5,1,12,31\n", "scan.csv")
    channels = shared_channels(save("moved,frame,plus,minus\n0,0,5,6\n"), path)
    for scan in (read_scan(path), read_scan(path, channels)):
        assert (scan.axes, scan.units) == (("x", "z"), units)
        assert scan.places.tolist() == [[0.5, -1], [-0.5, 2]]
        assert scan.counts.tolist() == [[-0.25, 30], [12, 31]]
    assert read_channels(path.with_name("table.csv"), channels).values.tolist() == [[6, 5]]


@pytest.mark.parametrize(
    "names",
    [
        ["l-1", "l1", "l+1"],
        ["-1", "0", "1"],
        ["0", "1", "2"],
        ["1", "2", "3"],
        ["a", "A", "Z1"],
        ["x_odd", "x_even", "z_1"],
        ["HG 00", "HG 01", "HG 10"],
        [f"pixel {index}" for index in range(3000)],
    ],
    ids=lambda names: names[0],
)
@pytest.mark.parametrize("index", ["", "frame,"])
@pytest.mark.slow
def test_channels_of_any_name_and_number(save, names, index):
    values = np.random.default_rng(0).normal(50, 30, (3, len(names)))
    values[0, :3] = 0, 1, 2
    rows = [",".join(f"{value:.17g}" for value in row) for row in values]
    scan = save("\n".join([",".join(["x", *names]), *(f"0.5,{row}" for row in rows)]), "scan.csv")
    table = save("\n".join([index + ",".join(names), *("7," * bool(index) + row for row in rows)]))
    channels = shared_channels(table, scan)
    assert list(channels) == names
    assert (read_scan(scan, channels).counts == values).all()
    assert (read_channels(table, channels, allow_negative=True).values == values).all()


def test_scans_that_cannot_be_used(save):
    with pytest.raises(InputError, match="no column x, y or z"):
        read_scan(save("place,a,b\n1,2,3"))
    with pytest.raises(InputError, match="could be x"):
        read_scan(save("x_um,x_mm,a,b\n1,2,3,4"))
    with pytest.raises(InputError, match="same name in both"):
        shared_channels(save("c,d\n1,2"), save("x,a,b\n1,2,3", "scan.csv"))
    with pytest.raises(InputError, match=r"column b.*more than noise"):
        read_scan(save("x,a,b\n1,200,-99\n2,200,-101"))


def test_a_channel_that_the_table_lacks_is_named(save):
    with pytest.warns(QsrWarning, match="no column 'c'"):
        assert shared_channels(save("b,a\n1,2"), save("x,a,b,c\n1,2,3,4", "scan.csv")) == ("a", "b")


def test_a_scan_of_rates_needs_no_time(save):
    with warnings.catch_warnings(action="error"):
        scan = read_scan(save("x,a (kcps),b (cps)\n1,2,3"))
    assert scan.is_rate and scan.counts.tolist() == [[2000, 3]]


@settings(max_examples=150)
@given(
    seed=st.integers(0, 2**32),
    delimiter=st.sampled_from([",", ";", "\t", " ", "\u00a0", " | "]),
    mark=st.sampled_from(".,"),
    unit=st.sampled_from([("", None), ("_counts", None), ("(cps)", 1), ("_kHz", 1e3), ("[1/ms]", 1e3)]),
    title=st.sampled_from(["", "Sorter run 7", "# frame rate 50 Hz", "# gate time: 20 ms"]),
    extras=st.lists(st.sampled_from(["frame", "time_s", "note"]), unique=True),
    damage=st.sampled_from([None, None, None, "n/a", "", "1.2.3", "-1e9"]),
    encoding=st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "cp1252"]),
)
@pytest.mark.slow
def test_a_random_table_is_read_right_or_refused_with_the_cause(
    tmp_path_factory, seed, delimiter, mark, unit, title, extras, damage, encoding
):
    random, (suffix, per_second) = np.random.default_rng(seed), unit
    values = random.uniform(-2, 10 ** random.uniform(1, 6), random.integers(2, 9, 2)).round(2)
    names, mark = [f"m{index}" for index in range(values.shape[1])], "." if delimiter == "," else mark
    rows = [[f"{value:.2f}".replace(".", mark) for value in row] for row in values]
    if damage is not None:
        rows = [[damage, *row[1:]] for row in rows]
    rows = [[name + suffix for name in names] + extras] + [
        row + ["fine" if extra == "note" else str(number) for extra in extras]
        for number, row in enumerate(rows)
    ]
    order = random.permutation(len(rows[0]))
    path = tmp_path_factory.getbasetemp() / "random.txt"
    path.write_text("\n".join([title, *(delimiter.join(row[i] for i in order) for row in rows)]), encoding)
    if damage is not None or (per_second and "gate" not in title):
        with pytest.raises(
            InputError, match="integration time is missing" if damage is None else r"row \d|rates"
        ):
            read_channels(path, names, allow_negative=True)
    else:
        expected = values * (per_second * 0.02 if per_second else 1)
        assert read_channels(path, names, allow_negative=True).values == pytest.approx(expected)
