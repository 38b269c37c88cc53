"""Files as other tools lay them out. Each cell is a number, a label, or set aside and told of."""

import struct
import unicodedata
import zipfile

import numpy as np
import openpyxl
import pytest
import scipy.io

from posqp import InputError
from posqp.files.matrices import read_matrix
from posqp.files.request import Request

CHAIN = [[0, 0, 0], [2, 0, 0], [0, 3, 0]]
DOSE = [[0.5], [0], [1]]
STATES = {"state_names": ["seed", "young", "adult"]}
MARKET = "%%MatrixMarket matrix coordinate "


@pytest.fixture
def read(tmp_path):
    def read(text, spec="m.csv", key="A", like=None):
        if text is not None:
            (tmp_path / spec.partition(":")[0]).write_text(text.replace("|", "\n"), encoding="utf-8")
        request = Request.of(key, like, None if key == "A" else {"state_names": 3}, STATES if like else None)
        return read_matrix(spec, tmp_path, key, request).value.tolist()

    return read


@pytest.mark.parametrize(
    "text",
    [
        "code,name,11,21,22|11,Farms,0,0,0|21,Mines,2,0,0|22,Power,0,3,0",
        "name,code,11,21,22|Farms,11,0,0,0|Mines,21,2,0,0|Power,22,0,3,0",
        ",,11,21,22|,,Farms,Mines,Power|11,Farms,0,0,0|21,Mines,2,0,0|22,Power,0,3,0",
        "Table 2||,,Farms,Mines,Power|Code,Name,11,21,22|11,Farms,0,0,0|21,Mines,2,0,0|22,Power,0,3,0",
        "r,,n,n,s|s,,a,b,a|r,s,,,|n,a,0,0,0|n,b,2,0,0|s,a,0,3,0",
        "from/to,1,2,3|Farms,0,0,0|Mines,2,0,0|Power,0,3,0",
        "group,0-4,5-9,10+|0-4,0,0,0|5-9,2,0,0|10+,0,3,0",
        "group,EU,NA,AS|EU,0,0,0|NA,2,0,0|AS,0,3,0",
        '"V1" "V2" "V3"|"1" 0 0 0|"2" 2 0 0|"3" 0 3 0',
        "A =||  0 0 0|  2 0 0|  0 3 0",
        "source,target,weight|1,2,2|2,3,3",
        ",from,to,kind,weight|0,a,b,x,2|1,b,c,y,3",
        "post,pre,synapses|2,1,2|3,2,3",
        "```csv|weight,target,source|2,b,a|3,c,b|```",
        "r,,n,n,s|s,,1,2,1|r,s,,,|n,1,0,0,0|n,2,2,0,0|s,1,0,3,0",
        "Food web, 2024|source,target,weight|grass,hare,2|hare,fox,3||Source: survey",
        '"from" "to" "weight"|"1" "a" "b" 2|"2" "b" "c" 3',
        "1 2 {'weight': 2, 'kind': 'x'}|2 3 {'weight': np.float64(3.0)}",
        f"source,target,weight|gut,côlon,2|{unicodedata.normalize('NFD', 'côlon')},blood,3",
        f" {MARKET}real general|3 3 2|2 1 2.0D+00|3 2 +3",
        f"{MARKET}integer general|3 3 2|2 1 0.2e1|3 2 3",
    ],
)
def test_forms_of_a(read, text):
    assert read(text) == CHAIN


@pytest.mark.parametrize(
    ("text", "spec", "told"),
    [
        (
            ",a,b,c,Total|a,0,0,0,0|b,2,0,0,2|c,0,3,0,3|Total,2,3,0,|Source: survey",
            "m.csv",
            "totals ['Total']",
        ),
        (",a,b,c,Total output|a,0,0,0,9|b,2,0,0,9|c,0,3,0,9", "m.csv", "'Total output'"),
        (
            "Code,Name,11,21,22,T001,F010|11,a,0,0,0,0,5|21,b,2,0,0,2,5|22,c,0,3,0,3,5"
            "|T005,Total inputs,2,3,0,5,|V001,Wages,1,1,1,,",
            "m.csv",
            "columns ['T001', 'F010']",
        ),
        (",a,b,c,Remarks|a,0,0,0,|b,2,0,0,checked|c,0,3,0", "m.csv", "'Remarks'"),
        ("source,target,length,capacity|1,2,5,2|2,3,5,3", "m.csv:weight=capacity", "['length']"),
        ("# target source weight|2.0e+00 1.0e+00 2|3 2 3", "m.edges", "# target"),
        ("Food web|source target weight|grass hare 2|hare fox 3", "m.edges", "'Food web'"),
    ],
)
def test_what_is_set_aside_is_told(read, caplog, text, spec, told):
    assert read(text, spec) == CHAIN
    assert told in caplog.text.partition("set aside")[2]


@pytest.mark.parametrize("corner", ["", "NaN", "#DIV/0!", "about 0.5"])
def test_a_symmetric_matrix_with_a_damaged_corner_has_no_labels(read, corner):
    with pytest.raises(InputError, match="row 1, column 1"):
        read(f"{corner},0,7,7|0,0,1,2|7,1,0,3|7,2,3,0")


def test_a_state_may_be_called_total_something(read):
    assert read(",free,bound,total drug|free,0,0,0|bound,2,0,0|total drug,0,3,0") == CHAIN


def test_gephi_marks_undirected_edges(read):
    assert read("Source,Target,Type,Id,Weight|1,2,Undirected,0,2|2,3,Directed,1,3")[:2] == [
        [0, 2, 0],
        [2, 0, 0],
    ]


@pytest.mark.parametrize(
    ("text", "key", "choice", "chosen", "plain"),
    [
        ("node,dose|1,0.5|2,0|3,1", "B", "labels", DOSE, [[1, 0.5], [2, 0], [3, 1]]),
        ("0,0.5|1,0|2,1", "B", "labels", DOSE, [[0, 0.5], [1, 0], [2, 1]]),
        ("0,1,2|4,5,6", "C", "header", [[4, 5, 6]], [[0, 1, 2], [4, 5, 6]]),
        ("name,1,2,3|low,4,5,6", "C", "header", [[4, 5, 6]], [[1, 2, 3], [4, 5, 6]]),
        ("pre,post|1,2|2,1", "A", "edges", [[0, 1], [1, 0]], [[1, 2], [2, 1]]),
    ],
)
def test_two_readings_are_named_and_either_can_be_chosen(read, text, key, choice, chosen, plain):
    with pytest.raises(InputError, match=f":{choice} .* :plain"):
        read(text, key=key)
    assert (read(text, f"m.csv:{choice}", key), read(text, "m.csv:plain", key)) == (chosen, plain)


@pytest.mark.parametrize(
    ("text", "spec", "message"),
    [
        ("B =||   1.0e-03 *||    0.5000|    0.2500", "m.txt", r"1\.0e-03"),
        ("source,target,length,capacity|1,2,5,2", "m.csv", ":weight=NAME"),
        ("source,target,weight|a,b,about 0.5|b,c,2", "m.csv", r"about 0\.5"),
        ("eaten,eater|grass,hare|hare,fox", "m.csv:edges", ":header"),
        (f"{MARKET}real general|3 3 1|2 1 0,75", "m.mtx", "line 3.*0,75"),
        (f"{MARKET}pattern general|3 3 1|2 1 5", "m.mtx", "line 3"),
        (f"{MARKET}real symmetric|3 3 2|2 1 1|1 2 1", "m.mtx", "one triangle"),
    ],
)
def test_the_cause_is_named(read, text, spec, message):
    with pytest.raises(InputError, match=message):
        read(text, spec)


@pytest.mark.parametrize(
    "row", ["low,1,2,3,rough guess", "low,,,", "low,tbd,tbd,tbd", "low,n/a,n/a,n/a", "#1,1,2,3"]
)
def test_a_first_target_never_vanishes(read, row):
    with pytest.raises(InputError, match="row 2"):
        read(f"name,seed,young,adult|{row}|high,4,5,6", key="targets", like="xf")


@pytest.fixture
def book(tmp_path):
    def book(hidden=(), **sheets):
        workbook = openpyxl.Workbook()
        workbook.remove(workbook.active)
        for name, rows in sheets.items():
            sheet = workbook.create_sheet(name)
            sheet.sheet_state = "hidden" if name in hidden else "visible"
            for row in rows:
                sheet.append(row)
        workbook.active = len(hidden)
        workbook.save(tmp_path / "m.xlsx")

    return book


def test_the_sheet_that_is_meant(read, book):
    book(hidden=["draft"], draft=[[9]], model=CHAIN)
    assert read(None, "m.xlsx") == CHAIN
    book(nodes=[["id"], [1]], edges=[["a", "b", "w"], [1, 2, 2], [2, 3, 3]])
    assert read(None, "m.xlsx:edges") == read(None, "m.xlsx:edges:edges") == CHAIN
    book(A=CHAIN, B=DOSE)
    with pytest.raises(InputError, match=r"m\.xlsx:B"):
        read(None, "m.xlsx", "B")


@pytest.mark.parametrize(("cell", "message"), [("#DIV/0!", "DIV/0"), ("=A1/2", "no saved value")])
def test_a_column_without_values_does_not_vanish(read, book, cell, message):
    book(B=[[1, cell]] * 3)
    with pytest.raises(InputError, match=f"row 1, column B.*{message}"):
        read(None, "m.xlsx", "B")
    assert read(None, "m.xlsx:A1:A3", "B") == [[1]] * 3


def test_a_stray_far_cell(read, book):
    book(A=[*CHAIN, *[[]] * 2000, {"XFD": "note"}])
    with pytest.raises(InputError, match="XFD2004"):
        read(None, "m.xlsx:A1:C3")


@pytest.mark.parametrize(
    ("row", "cell", "message"),
    [
        ("", 'office:value-type="string" office:string-value="" calcext:value-type="error"', "ERROR"),
        ('table:number-rows-repeated="999999"', 'table:number-columns-repeated="9999" {}', "as far as"),
    ],
)
def test_opendocument_errors_and_extent(read, tmp_path, row, cell, message):
    one = 'office:value-type="float" office:value="1"'
    cells = f"<table:table-cell {one}/><table:table-cell {cell.format(one)}/>"
    table = f'<table:table table:name="One"><table:table-row {row}>{cells}</table:table-row></table:table>'
    with zipfile.ZipFile(tmp_path / "m.ods", "w") as file:
        file.writestr("mimetype", "application/vnd.oasis.opendocument.spreadsheet")
        file.writestr("META-INF/manifest.xml", "<manifest:manifest></manifest:manifest>")
        file.writestr("content.xml", f"<office:spreadsheet>{table}</office:spreadsheet>")
    with pytest.raises(InputError, match=message):
        read(None, "m.ods")


def test_a_matlab_workspace_with_a_string(read, tmp_path):
    def element(kind, data):
        return struct.pack("<II", kind, len(data)) + data + bytes(-len(data) % 8)

    def words(kind, *values):
        return element(kind, struct.pack(f"<{len(values)}I", *values))

    reference = words(6, 13, 0) + words(5, 6, 1) + element(1, b"") + words(6, 0xDD000000, 2, 1, 1, 1, 1)
    names = b"".join(element(1, name) for name in (b"note", b"MCOS", b"string"))
    scipy.io.savemat(path := tmp_path / "m.mat", {"A": np.array(CHAIN, float)})
    saved = path.read_bytes()
    path.write_bytes(
        saved[:128] + element(14, words(6, 17, 0) + names + element(14, reference)) + saved[128:]
    )
    assert read(None, "m.mat") == CHAIN
    with pytest.raises(InputError, match="a string, a table"):
        read(None, "m.mat:note")


def test_an_octave_function_keeps_its_variables_to_itself(read):
    matrix = "# name: A|# type: matrix|# rows: 3|# columns: 3| 0 0 0| 2 0 0| 0 3 0||"
    function = "# name: f|# type: function handle|@<anonymous>|@(x) A * x|# length: 1|"
    assert read(f"{matrix}{function}# name: A|# type: scalar|9|", "m.txt") == CHAIN
