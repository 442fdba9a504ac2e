import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from qsr_lab import InputError, QsrWarning
from qsr_lab.files.tables import read_counts, read_numbers

# A table that is read without a doubt is read without a warning.
pytestmark = pytest.mark.filterwarnings("error")

COUNTS = [[987218, 6116, 6110, 520], [899145, 91971, 5748, 1331]]
HEADER, A, B = "Z1,Z2,Z3,Z4\n", "987218,6116,6110,520\n", "899145,91971,5748,1331\n"
PLAIN = HEADER + A + B


@pytest.fixture(scope="module")
def save(tmp_path_factory):
    path = tmp_path_factory.mktemp("tables") / "counts.csv"

    def write(text, encoding="utf-8"):
        path.write_bytes(text.encode(encoding))
        return path

    return write


@given(
    rows=st.lists(
        st.lists(st.integers(4, 10**9), min_size=4, max_size=4), min_size=1, max_size=5, unique_by=tuple
    ),
    delimiter=st.sampled_from([",", ";", "\t", " ", "   ", ", ", " | "]),
    fraction=st.sampled_from(["", ".5", ",5"]),
    order=st.permutations(range(4)),
    header=st.sampled_from(["", "Z", "z", "#Z"]),
    newline=st.sampled_from(["\n", "\r\n", "\r", "\n\n"]),
    encoding=st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "utf-16-be", "cp1252"]),
)
def test_any_way_of_saving_gives_the_same_counts(
    save, rows, delimiter, fraction, order, header, newline, encoding
):
    order = order if header else range(4)
    cell = '"{},5"' if fraction == ",5" and "," in delimiter else "{}" + fraction
    lines = [delimiter.join(cell.format(row[i]) for i in order) for row in rows]
    if header:
        names = delimiter.join(f"{header[-1]}{i + 1}" for i in order)
        lines = ["Mesures à 633 nm", header[:-1] + names, *lines]
    table = read_counts(save(newline.join(lines) + newline, encoding), running_totals=False)
    assert table.values.tolist() == (np.array(rows) + 0.5 * bool(fraction)).tolist()


@pytest.mark.parametrize(
    "text",
    [
        f",{HEADER}0,{A}1,{B}",
        f"{HEADER}0,{A}1,{B}",
        f"{HEADER}0,{A}1,{B}".replace(",", "  "),
        f"sep=,\nRun 5,,,\nexposure,10,,\n,,,\n{PLAIN},,,\n",
        f"Counts in Z4 Z3 Z2 Z1\n{PLAIN}",
        f"# Z1 Z2 Z3 Z4\n{A}{B}",
        f"```csv\n{PLAIN}```",
        f"# counts in Z1, Z2, Z3, Z4\n{A}# it's a 5\" lens\n{B}",
        f"{HEADER}{A}\ufeff{HEADER}{B}",
        f"{HEADER}counts,counts,counts,counts\n{A}{B}",
        f"{HEADER}-,-,-,-\n{A}{B}",
        f"Z 1 (counts),z_2,Z3_counts,Z₄\n{A}{B}",
        PLAIN.replace("\n", ",\n"),
        PLAIN.replace(",", "\t\t").replace("\t\t", "\t", 3),
        "| Z1 | Z2 | Z3 | Z4 |\n|---|---|---|---|\n"
        + "".join(f"|{r[:-1]}|\n" for r in (A, B)).replace(",", "|"),
        "Z1;Z2;Z3;Z4\n987 218;6\u00a0116;6'110;520\n899\u202f145;91’971;5748;1331",
        "Z1;Z2;Z3;Z4\n987.218,0;6.116;6.110;520\n899.145;91.971;5.748;1.331",
        '"Z1","Z2","Z3","Z4"\n"987,218.0","6,116","6,110",520\n"8,99,145",9.1971e4,+5748,1331.',
    ],
)
def test_clear_tables(save, text):
    assert read_counts(save(text)).values.tolist() == COUNTS


@pytest.mark.parametrize(
    ("text", "words"),
    [
        (f"Z5,{HEADER}7,{A}8,{B}", "not used: 'Z5'"),
        (f'{HEADER[:-1]},note\n{A[:-1]},"two\nlines, here"\n{B}', "not used: 'note'"),
        (f"gain,{HEADER}max,{A}max,{B}", "not used: 'gain'"),
        (f"My run\n{A}{B}", "row 1, 'My run' for a heading"),
        (f"0,{A}1,{B}", "column 1 numbers the rows"),
        (f",0,1,2,3\n7,{A}3,{B}", "column 1 numbers the rows"),
        (f"0,1,2,3\n{A}{B}", "pandas"),
        ('"987,218","6,116","6,110",520\n"899,145","91,971","5,748","1,331"', "as 987218.*--decimal"),
        (f"# tip,tilt,focus,piston\n{A}{B}", "for Z1 to Z4 in order"),
        (f"{HEADER}{A}#{A}{B}", "1 commented row.*row 3"),
        (f",{HEADER}0,{A}1,{B}Total,1886363,98087,11858,1851", "row 4 holds the columns' totals"),
        (f",{HEADER}0,{A}1,{B}".replace(",Z1", "dark,1,2,3,4\n,Z1"), "row 1.*above the header"),
    ],
)
def test_what_is_left_out_is_reported(save, text, words):
    with pytest.warns(QsrWarning, match=words):
        assert read_counts(save(text)).values.tolist() == COUNTS


@pytest.mark.parametrize(
    ("text", "words"),
    [
        *(
            (f"{HEADER}{A}\n1,{cell},3,4\n", "row 4, column Z2")
            for cell in ("x", "", "nan", "inf", "1e999", "1_000", "-2", "10³", "1.2.3", "12 34", "=A1")
        ),
        (f"{PLAIN}#N/A,2,3,4", "row 4, column Z1: '#N/A'"),
        (f"{PLAIN}#DIV/0!,2,3,4", "row 4, column Z1"),
        (f"x,2,3,4\n{A}{B}", "row 1, column 1"),
        (f"NA,NA,NA,NA\n{A}{B}", "row 1"),
        (f"{PLAIN}1,2,3", "row 4 has 3 of 4 cells, and none for column Z4"),
        ("Z1 Z2 Z3 Z4 Z5\n9 8 7 6 5\n9 7 6 5", "row 3 has 4 of 5 cells"),
        ("Z1\tZ2\tZ3\tZ4\tZ5\n9\t\t7\t6\t5\n9\t\t7\t6\t5", "row 2, column Z2: the cell is empty"),
        (f"{HEADER}987,218,6116,6110,520", "row 2 has 5 cells"),
        (f"9,{A}4,{B}", "5 column.*--columns"),
        ("0,9,8,7\n1,9,8,7\n2,9,8,7", "only numbers the rows"),
        ("Z1;Z2;Z3;Z4\n987,218;6,116;6,110;520", "row 2, column Z1.*987218.*987.218.*--decimal"),
        ("Z1\tZ2\tZ3\tZ4\n987.218\t6.116\t6.110\t520", "--decimal"),
        ("Z1;Z2;Z3;Z4\n1.5;2;3;4\n1;2,5;3;4", "row 3, column Z2.*decimal mark"),
        ('"987,218","6,116","6,110","1,520"', "--decimal"),
        ("987 218,6 116,6 116,520", "commas and spaces"),
        (f"Z1,Z2,Z3,Z5\n{A}", "no column Z4"),
        (f"tip,tilt,focus,piston\n{A}", "no column Z1, Z2, Z3, Z4"),
        (f"# counts in Z4, Z3, Z2, Z1\n{A}", "not a clear header"),
        (f"Z1,{HEADER}1,{A}", "Z1 twice"),
        (f"{A}{PLAIN}", "row 1 has data above the header"),
        (f"{PLAIN}Z2,Z1,Z3,Z4\n{A}", "row 4"),
        (f"{PLAIN}# Z2 Z1 Z3 Z4\n{A}", "row 4 puts the columns in a new order"),
        (f",{HEADER}0,{A}1,{B}Mean,{A}", "row 4 is labelled 'Mean'"),
        (f'{HEADER[:-1]},note\n{A[:-1]},"open\n{B}', "row 2 has a stray quotation mark"),
        (f'{HEADER[:-1]},note\n{A[:-1]},"\n{B[:-1]},"\n', "row 2 has a stray quotation mark"),
        ("Z1,9,9\nZ2,1,1\nZ3,1,1\nZ4,1,1", "Transpose"),
        (HEADER, "no rows"),
        ("", "no rows"),
        pytest.param("1," * 600_000, "too long", id="long"),
    ],
)
def test_doubtful_tables_are_refused_with_the_place(save, text, words):
    with pytest.raises(InputError, match=words):
        read_counts(save(text))


def test_unlabelled_totals_row_is_kept_and_pointed_out(save):
    with pytest.warns(QsrWarning, match="row 4 is the sum"):
        assert len(read_counts(save(PLAIN + "1886363,98087,11858,1851")).values) == 3


def test_options_settle_what_is_ambiguous(save):
    path = save("987,218;6,116;6,110;520")
    assert read_counts(path, decimal="point").values.tolist() == COUNTS[:1]
    assert read_counts(path, decimal="comma").values.tolist() == [[987.218, 6.116, 6.11, 520]]
    assert read_counts(save(f"9,{A}4,{B}"), columns=[2, 3, 4, 5]).values.tolist() == COUNTS
    assert read_counts(save("d,c,b,a\n4,3,2,1"), columns="ABCD").values.tolist() == [[1, 2, 3, 4]]


def test_comma_separated_points_are_decimal_but_reported(save):
    with pytest.warns(QsrWarning, match="--decimal comma"):
        assert read_counts(save("987.218,6.116,6.110,520")).values[0, 0] == 987.218


def test_a_late_cell_settles_the_decimal_mark_and_rows_keep_their_numbers(save):
    rows = "900;2;3;4\n\n910;3;2;4\n\n" * 50_000
    table = read_counts(save(f"Z1;Z2;Z3;Z4\n1,234;2;3;4\n{rows}0,5;2;3;4\n"))
    assert table.values[[0, -1], 0].tolist() == [1.234, 0.5]
    assert table.rows.tolist() == [2, *range(3, 200_004, 2)]


@pytest.mark.parametrize(
    "text", ["0,1.5\n1,-2\n", "0 1,5\n1 -2\n", "0;1,5\n1;-2", "# grey power\n0\t1.5\n1\t-2"]
)
def test_two_column_files(save, text):
    assert read_numbers(save(text)).tolist() == [[0, 1.5], [1, -2]]


def test_two_columns_under_any_header_but_not_three(save):
    with pytest.warns(QsrWarning, match="heading"):
        assert read_numbers(save("grey level,power (mW)\n0,4\n1,3\n")).tolist() == [[0, 4], [1, 3]]
    with pytest.raises(InputError, match="3 column"):
        read_numbers(save("0,4,1\n8,3,1\n"))


@pytest.mark.parametrize(("name", "delimiter"), [("msc_Raw0.csv", ","), ("slm5721_at1064.LUT", None)])
def test_real_sweep_and_lookup_table(shared, name, delimiter):
    path = shared / "data" / "slm" / name
    assert np.array_equal(read_numbers(path), np.loadtxt(path, delimiter=delimiter))
