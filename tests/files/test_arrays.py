"""Binary and structured formats. The matrix is not square, so a transposed reading shows."""

import zipfile

import h5py
import numpy as np
import pytest
import scipy.io
from scipy import sparse

from posqp import InputError
from posqp.files.matrices import read_matrix, read_names

M = np.array([[0, 3, 0], [2, 0, 7]])


@pytest.fixture
def read(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    return lambda spec: read_matrix(spec, None, "A").plain()


@pytest.mark.parametrize(
    "spec", ["[0 3 0; 2 0 7]", "[0, 3, 0\n 2, 0, 14 / 2];", "[[0,3,0],[2,0,7]]", "[0 2; 3 0; 0 7]'"]
)
def test_literals(read, spec):
    assert read(spec) == M.tolist()


@pytest.mark.parametrize("spec", ["[1 - 2]", "[0,5 1,5]", "[1 2; 3]", "[1,,2]", "[2*3]", "[1 2", "[]", "0,5"])
def test_literals_are_never_evaluated_or_guessed(read, spec):
    with pytest.raises(InputError, match=r"^A"):
        read(spec)


def test_numpy(read):
    np.save("m.npy", np.asfortranarray(M))
    np.savez("two.npz", A=M, other=np.float32([0.1]))
    sparse.save_npz("sparse.npz", sparse.csr_array(M))
    assert read("m.npy") == read("two.npz") == read("two.npz:A") == read("sparse.npz") == M.tolist()
    assert read("two.npz:other") == [0.1]
    with pytest.raises(InputError, match="no variable 'B', expected one of A, other"):
        read("two.npz:B")


def test_pickles_are_refused(read):
    np.save("m.npy", M.astype(object))
    np.savez("m.npz", A=M.astype(object))
    for name in ("m.npy", "m.npz"):
        with pytest.raises(InputError, match=name):
            read(name)


@pytest.mark.parametrize("matrix", [M, sparse.coo_array(M / 4), sparse.coo_array(M.T @ M)])
def test_matrix_market(read, matrix):
    scipy.io.mmwrite("m.mtx", matrix)
    assert read("m.mtx") == sparse.coo_array(matrix).toarray().tolist()


def test_size_is_refused_before_allocating(read, tmp_path):
    (tmp_path / "m.mtx").write_text("%%MatrixMarket matrix array real general\n1000000 1000000\n1\n")
    with pytest.raises(InputError, match="at most"):
        read("m.mtx")


@pytest.mark.parametrize("options", [{"format": "4"}, {}, {"do_compression": True}])
def test_matlab(read, options):
    scipy.io.savemat("m.mat", {"A": M * 1.0, "small": np.uint8(M), "S": sparse.csc_array(M * 1.0)}, **options)
    assert read("m.mat") == read("m.mat:small") == read("m.mat:S") == M.tolist()


def test_matlab_structs_cells_and_complex(read):
    scipy.io.savemat(
        "m.mat", {"sys": {"A": M, "B": M.T}, "names": np.array(["a", "bc"], object), "Z": M * 1j}
    )
    assert read("m.mat:sys") == read("m.mat:sys.A") == M.tolist()
    assert read_names("m.mat:names", None, "state_names") == ["a", "bc"]
    with pytest.raises(InputError, match="complex"):
        read("m.mat:Z")


def test_matlab_7_3(read):
    columns = sparse.csc_array(M)
    with h5py.File("m.mat", "w", userblock_size=512) as file:
        file["A"] = file["sys/B"] = M.T.astype(np.int16)
        file["unmarked"] = M
        file["S/data"], file["S/ir"], file["S/jc"] = columns.data, columns.indices, columns.indptr
        file["S"].attrs["MATLAB_sparse"] = 2
        for name, kind in {"A": "int16", "S": "double", "sys": "struct", "sys/B": "int16"}.items():
            file[name].attrs["MATLAB_class"] = np.bytes_(kind)
    assert read("m.mat") == read("m.mat:S") == read("m.mat:sys.B") == M.tolist()
    with pytest.raises(InputError, match="plain HDF5"):
        read("m.mat:unmarked")


OCTAVE = """\
# Created by Octave 9.2.0
# name: A
# type: matrix
# rows: 2
# columns: 3
 0 3 0
 2 0 7

# name: s
# type: scalar struct
# ndims: 2
 1 1
# length: 1
# name: A
# type: scalar
99

# name: whole
# type: int32 matrix
# ndims: 2
 2 3
 0
 2
 3
 0
 0
 7

# name: S
# type: sparse matrix
# nnz: 3
# rows: 2
# columns: 3
2 1 2
1 2 3
2 3 7

# name: I
# type: diagonal matrix
# rows: 2
# columns: 2
4
5
"""


@pytest.mark.parametrize("name", ["m.mat", "m.txt"])
def test_octave_text(read, tmp_path, name):
    (tmp_path / name).write_text(OCTAVE)
    assert read(name) == read(f"{name}:whole") == read(f"{name}:S") == M.tolist()
    assert read(f"{name}:I") == [[4, 0], [0, 5]]


def test_matlab_ascii(read):
    np.savetxt("m.mat", M)
    assert read("m.mat") == M.tolist()


@pytest.mark.parametrize("name", ["m.ods", "misnamed.xlsx"])
def test_opendocument(read, name):
    cell = '<table:table-cell office:value-type="float" office:value="{}"/>'
    rows = "".join(f"<table:table-row>{''.join(map(cell.format, row))}</table:table-row>" for row in M)
    table = f'<office:spreadsheet><table:table table:name="One">{rows}</table:table></office:spreadsheet>'
    with zipfile.ZipFile(name, "w") as file:
        file.writestr("mimetype", "application/vnd.oasis.opendocument.spreadsheet")
        file.writestr("META-INF/manifest.xml", "<manifest:manifest></manifest:manifest>")
        file.writestr("content.xml", f"<office:document-content>{table}</office:document-content>")
    assert read(name) == read(f"{name}:One!A1:C2") == M.tolist()


@pytest.mark.parametrize("name", ["m.npy", "m.npz", "m.mat", "m.mtx"])
def test_a_file_cut_short_is_named(read, tmp_path, name):
    np.save("m.npy", M)
    np.savez("m.npz", A=M)
    scipy.io.savemat("m.mat", {"A": M})
    scipy.io.mmwrite("m.mtx", M)
    (tmp_path / name).write_bytes((tmp_path / name).read_bytes()[:-6])
    with pytest.raises(InputError, match=name):
        read(name)
