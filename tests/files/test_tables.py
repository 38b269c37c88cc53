"""Tables as people save them: each form gives the clean file's numbers, or a message with the place."""

from fractions import Fraction

import numpy as np
import openpyxl
import pandas as pd
import pytest

from posqp import InputError
from posqp.core.labels import as_names
from posqp.files.matrices import read_matrix

VALUES = [[0.25, -1.5], [3, 1200.5]]
NAMES = ("Zürich", "Genève")
LABELLED = ",Zürich,Genève\nZürich,0.25,-1.5\nGenève,3,1200.5\n"


@pytest.fixture
def read(tmp_path):
    def read(content, name="m.csv", part=""):
        (tmp_path / name).write_bytes(content.encode() if isinstance(content, str) else content)
        return read_matrix(name + part, tmp_path, "A")

    return read


@pytest.mark.parametrize(
    "text",
    [
        "0.25,-1.5\n3,1200.5",
        "0.25,-1.5\t\n3,1200.5\t\n",
        "0.25,-1.5\r\n3,1200.5\r\n",
        "0.25,-1.5\r3,1200.5\r",
        "0.25,-1.5\r\r\n3,1200.5\r\r\n",
        "0.25\t-1.5\n3\t1200.5\n",
        "0,25\t-1,5\n3\t1200,5\n",
        "  0.25   -1.5\n  3.00 1200.5  \n",
        "0,25 -1,5\n3 1200,5\n",
        "0.25, -1.5\n3, 1200.5\n",
        "0.25;-1.5\n3;1200.5\n",
        "0,25;-1,5\n3;1.200,5\n",
        "0,25;-1,5\n3;1\xa0200,5\n",
        "0.25|-1.5\n3|1200.5\n",
        '"0,25","-1,5"\n3,"1200,5"\n',
        '0.25,-1.5\n3,"1,200.5"\n',
        "sep=;\n0,25;-1,5\n3;1200,5\n",
        "0.25,−1.5\n3,1200.5\n",
        "1/4,-3/2\n+3,1.2005E+03\n",
        "2.5D-01 -1.5D+00\n3.0D+00 1.2005D+03\n",
        "Flows\n\n0.25,-1.5\n\n3,1200.5\n,\n\nSource: survey\n",
        "Flows; revised, 2024, draft\n0.25,-1.5\n3,1200.5\n",
        "Flows of 2024\n0.25 -1.5\n3 1200.5\n",
        "# made by savetxt, 2024\n0.25,-1.5\n3,1200.5\n",
        ",,\n,0.25,-1.5,\n,3,1200.5,\n",
        ",0,1\n0,0.25,-1.5\n1,3,1200.5\n",
        ",Flows\n0.25,-1.5\n3,1200.5\n",
        "[0.25 -1.5; 3 1200.5]\n",
    ],
)
def test_forms_of_one_matrix(read, text):
    assert read(text).value.tolist() == VALUES


@pytest.mark.parametrize(
    "encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252"]
)
def test_encodings(read, encoding):
    matrix = read(LABELLED.encode(encoding))
    assert (matrix.value.tolist(), as_names(matrix.rows), as_names(matrix.columns)) == (VALUES, NAMES, NAMES)


def test_a_stray_byte_leaves_utf8_as_it_is(read):
    assert read(b"Flows \x92\n" + LABELLED.encode()).rows[0] == NAMES


def test_another_script_is_guessed_aloud(read):
    with pytest.warns(UserWarning, match="cp1251"):
        matrix = read("сельское хозяйство;0,25;-1,5\nпромышленность;3;1200,5".encode("cp1251"))
    assert matrix.value.tolist() == VALUES
    assert as_names(matrix.rows) == ("сельское хозяйство", "промышленность")


@pytest.mark.parametrize(
    ("text", "rows", "columns"),
    [
        ("a,b\n0.25,-1.5\n3,1200.5", None, ("a", "b")),
        ("a,0.25,-1.5\nb,3,1200.5", ("a", "b"), None),
        ("Title,,\nstate,a,b\nc d,0.25,-1.5\ne f,3,1200.5", ("c d", "e f"), ("a", "b")),
        ('"a" "b"\n"c" 0.25 -1.5\n"d" 3 1200.5', ("c", "d"), ("a", "b")),
        (",a,b\n0,0.25,-1.5\n1,3,1200.5", None, ("a", "b")),
        (",11,44a\n11,0.25,-1.5\n44a,3,1200.5", ("11", "44a"), ("11", "44a")),
        (';a;b\n"c; d";0,25;-1,5\ne, f;3;1200,5', ("c; d", "e, f"), ("a", "b")),
        ("=A1,@b\n0.25,-1.5\n3,1200.5", None, ("=A1", "@b")),
    ],
)
def test_labels(read, text, rows, columns):
    matrix = read(text)
    assert (matrix.value.tolist(), as_names(matrix.rows), as_names(matrix.columns)) == (VALUES, rows, columns)


@pytest.mark.parametrize(
    ("text", "place"),
    [
        ("1,2,3\n4,,6\n7,8,9", "row 2, column 2: found an empty cell"),
        ("1,2\n\n3", "row 3, column 2: found an empty cell"),
        (",2\n3,4", "row 1, column 1: found an empty cell"),
        ("1\t\t3\n4\t5\t6", "row 1, column 2: found an empty cell"),
        ("a,b,c\n1,2,\n3,4,", "row 2, column 3: found an empty cell"),
        ("NA,NA\n1,2\n3,4", "row 1, column 1: found 'NA'"),
        ("NaN,1\nNaN,2", "row 1, column 1: found 'NaN'"),
        ("#DIV/0!,1\n2,3", "row 1, column 1: found '#DIV/0!'"),
        ("O,3\n2,0", "row 1, column 1: found 'O'"),
        ("5 kg,1\n6 kg,2", "row 1, column 1"),
        ("1,2\n3,=1+1", "row 2, column 2"),
        ("1,2\n3,1_0", "row 2, column 2"),
        ("1,2\n3,1/0", "row 2, column 2"),
        ("1,2\n3,1e-400", "row 2, column 2"),
        ("1,2\n3,1e999999999", "row 2, column 2"),
        ("1.234;2\n3;4", "row 1, column 1: found '1.234'"),
        ("1,234\t2\n3\t4", "row 1, column 1: found '1,234'"),
        ("0,5;2\n3;0.5", "row 2, column 2: found '0.5'"),
        ("1,2;\n4,5;", "row 1, column 2: found '2;'"),
        ("1,5\n0,05", "row 2, column 2"),
    ],
)
def test_doubt_gets_file_row_and_column(read, text, place):
    with pytest.raises(InputError, match=f"^A: .*m.csv, {place}"):
        read(text)


@pytest.mark.parametrize("content", ["", "\n\n", "a,b\n", b"\x00\x01\x02\x00\x00\x00"])
def test_no_matrix(read, content):
    with pytest.raises(InputError, match=r"m\.csv"):
        read(content)


def test_fractions_and_long_integers_stay_exact(read):
    exact = read("1/3,9007199254740993,1.000000000000000056e-01").fractions()
    assert exact.tolist() == [[Fraction(1, 3), 2**53 + 1, Fraction(1, 10)]]


@pytest.mark.parametrize(
    "options",
    [
        {"header": False, "index": False},
        {"header": False, "index": False, "sep": "\t"},
        {},
        {"sep": ";", "decimal": ","},
    ],
)
def test_large_tables_keep_every_bit(read, options):
    values = np.random.default_rng(0).normal(size=(40, 40)) ** 9
    assert np.array_equal(read(pd.DataFrame(values).to_csv(**options)).value, values)


@pytest.mark.parametrize("damage", ["", "nan", "1e-400"])
def test_damage_in_a_large_table_is_found(read, damage):
    with pytest.raises(InputError, match="row 3001, column 2"):
        read("1,2,3\n" * 3000 + f"1,{damage},3\n")


@pytest.fixture
def book(tmp_path):
    book = openpyxl.Workbook()
    for row in [["Flows"], [], [None, *NAMES], [NAMES[0], 0.25, "−1,5"], [NAMES[1], *VALUES[1]]]:
        book.active.append(row)
    sheet = book.create_sheet("Year 2")
    sheet["AA10"], sheet["AB10"], sheet["AA11"], sheet["AB11"] = 1, 2, 3, "=1+3"
    book.save(tmp_path / "a book.xlsx")
    return lambda part: read_matrix(f"a book.xlsx{part}", tmp_path, "A")


@pytest.mark.parametrize("part", ["", ":Sheet", ":B4:C5", ":sheet!$B$4:$C$5", ":A3:C5"])
def test_sheets(book, part):
    assert book(part).value.tolist() == VALUES


def test_sheet_labels_and_wide_columns(book):
    assert book("").rows == book("").columns == (NAMES,)
    assert book(":'Year 2'!AA10:AB10").value.tolist() == [[1, 2]]


@pytest.mark.parametrize(
    ("part", "message"),
    [
        (":Year 2!AA10:AB11", "row 11, column AB: found a formula with no saved value"),
        (":Year 2!Z10:AB10", "row 10, column Z: found an empty cell"),
        (":Year 2!AA9:AB10", "row 9, column AA: found an empty cell"),
        (":Year 3!A1:B2", "no sheet 'Year 3'.*'Year 2'"),
        (":B4:ZZZ999999", "ends at C5"),
        (":Sheet!4B", "expected one such as"),
    ],
)
def test_bad_ranges(book, part, message):
    with pytest.raises(InputError, match=message):
        book(part)


def test_an_edge_runs_from_column_to_row(read):
    matrix = read("Source,Target,Weight\nb,a,1/3\na,c,2\nlone\n")
    assert as_names(matrix.rows) == ("b", "a", "c", "lone")
    assert matrix.plain() == [[0, 0, 0, 0], ["1/3", 0, 0, 0], [0, 2, 0, 0], [0, 0, 0, 0]]


def test_undirected_edges_of_numbered_nodes(read):
    matrix = read("node1 node2\n10 2\n2 1\n1 2\n", "g.txt", ":undirected")
    assert as_names(matrix.rows) == ("1", "2", "10")
    assert matrix.plain() == [[0, 1, 0], [1, 0, 1], [0, 1, 0]]


def test_edges_without_numbers(read):
    assert read("a b\nb c\n", "g.edges").plain() == [[0, 0, 0], [1, 0, 0], [0, 1, 0]]


@pytest.mark.parametrize("text", ["a,b,1\na,b,1", "a,b,1\nb,a,2", "a,b,1\nb,c", "a,b,1\nb,c,1,1"])
def test_doubtful_edges(read, text):
    with pytest.raises(InputError, match="row 2"):
        read(text, "g.edges", ":undirected")
