"""MATLAB's files, Fortran's formats, and the formats that are refused by name."""

import bz2
import io
import pickle
import tarfile
import zipfile

import numpy as np
import pytest
import scipy.io
import scipy.sparse

import xinv
from cases import R, normal

SPARSE, B = scipy.sparse.csc_array(R * (R > 0)), normal(20)


def mat(variables, **options):
    scipy.io.savemat(stream := io.BytesIO(), variables, **options)
    return stream.getvalue()


@pytest.mark.parametrize("compressed", [False, True])
@pytest.mark.parametrize(
    "variables",
    [
        {"Problem": {"name": "HB/x", "A": SPARSE, "id": 7, "b": B[:, None], "x": np.ones(12), "Zeros": 0 * SPARSE}},
        {"kernel": SPARSE, "times": B, "count": 20},
        {"A": SPARSE, "L": np.eye(12), "b": B, "x": np.ones(12)},
    ],
)
def test_matlab(read, variables, compressed):
    content = mat(variables, do_compression=compressed)
    assert np.array_equal(read(content, xinv.read_matrix).toarray(), SPARSE.toarray())
    assert np.array_equal(read(content, xinv.read_vector), B)


def test_matlab_4_and_complex_numbers(tmp_path):
    (tmp_path / "old.mat").write_bytes(mat({"M": (1 + 2j) * R}, format="4"))
    assert np.array_equal(xinv.read_matrix(tmp_path / "old.mat"), (1 + 2j) * R)


def archive(kind):
    stream = io.BytesIO()
    if kind == "tar":
        with tarfile.open(fileobj=stream, mode="w:gz") as tar:
            tar.addfile(tarfile.TarInfo("A.mtx"))
    else:
        with zipfile.ZipFile(stream, "w") as book:
            book.writestr("[Content_Types].xml", "<Types/>")
    return stream.getvalue()


def supplement(kind, field="r", body="(3F6.1)\n   1.0   2.0   3.0\n   4.0   5.0   6.0\n"):
    return f"{'A title':72}{'KEY':8}\n{kind:5} {'CASE':8} {field}{3:14}{2:14}{6:14}\n{body}"


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (mat({"P": R, "Q": R}), "expected one matrix, or one named A, but it holds P, Q"),
        (mat({"A": R})[:300], "damaged"),
        (mat({"A": R}, do_compression=True)[:140], "damaged"),
        (b"MATLAB 7.3 MAT-file".ljust(124) + b"\0\2IM", "-v7"),
        ("# Created by Octave\n# name: A\n# type: sparse matrix\n# nnz: 2\n1 1 5\n2 2 6\n", "Octave"),
        ("# name: A\n# type: matrix\n1 2\n\n# name: B\n# type: matrix\n3 4\n", "several variables"),
        ("# vtk DataFile Version 3.0\nx\nASCII\n1 2 3\n4 5 6\n", "a VTK file"),
        ("ncols 2\nnrows 2\nxllcorner 0\n1 2\n3 4\n", "an Esri grid"),
        (b"\x89HDF\r\n\x1a\n", "HDF5"),
        (pickle.dumps([1.0]), "a pickle"),
        (bz2.compress(b"1 2\n"), "unpack it"),
        (archive("tar"), "a tar archive"),
        (archive("xlsx"), "a workbook"),
        (supplement("rhsrs"), "line 2: .*right-hand sides \\(rhsrs\\)"),
        (supplement("ordr", "i"), "line 2: .*orderings"),
        (
            "Title\nmore\n 3 1 1 1\nRUA 2 2 2 0\n(3I4) (2I4) (2E9.2)\n1 2 3\n1 2\n1.5 2.5\n",
            "line 2: expected at least 4",
        ),
    ],
    ids=lambda value: value[:20] if isinstance(value, str) else "bytes",
)
def test_refused_by_name(read, content, message):
    with pytest.raises(ValueError, match=f"given.csv.*{message}"):
        read(content, xinv.read_matrix)


def test_rutherford_boeing_vectors(read):
    assert read(supplement("rhsrd"), xinv.read_vector).tolist() == [[1, 4], [2, 5], [3, 6]]
    pairs = "(6F3.0)\n  1  2  3  4  5  6\n  0  1  0  2  0  3\n"
    assert read(supplement("slnr", "c", pairs), xinv.read_vector).T.tolist() == [[1 + 2j, 3 + 4j, 5 + 6j], [1j, 2j, 3j]]


def boeing(form, *lines):
    counts = f"{2 + len(lines):14}{1:14}{1:14}{len(lines):14}"
    return "\n".join(
        ["Title", counts, f"{'RUA':14}{4:14}{1:14}{4:14}", f"(2I2) (4(1X,I1)) {form}", " 1 5", " 1 2 3 4", *lines, ""]
    )


@pytest.mark.parametrize(
    ("content", "values"),
    [
        (boeing("(2(1PE8.1))", "-1.0E+00-2.0E+00", "-3.0E+00-4.0E+00"), [-1, -2, -3, -4]),
        (boeing("(2(1X,F3.1))", "* 10* 20", "* 30* 40"), [1, 2, 3, 4]),
        (boeing("(2(2(F2.0),3X))", "1112   1314"), [11, 12, 13, 14]),
        (boeing("(F2.0,2(F1.0))", "1123", "4"), [11, 2, 3, 4]),
        (boeing("(1P,2F4.0,0P,2F4.0)", " 10. 20.  3.  4."), [1, 2, 3, 4]),
        (boeing("(4F4.1)", " 1.0     3.0    "), [1, 0, 3, 0]),
        (boeing("(2F4.1)", "        ", "     4.0"), [0, 0, 0, 4]),
    ],
)
def test_fortran_formats(read, content, values):
    assert read(content, xinv.read_matrix).toarray().ravel().tolist() == values


def test_a_line_that_stops_short_is_refused(read):
    with pytest.raises(ValueError, match="line 7: expected 2 numbers"):
        read(boeing("(2F4.1)", " 1.0", " 3.0 4.0"), xinv.read_matrix)


VALUES = [1.5e-6, 2.5e-6, 3.5e-6, 4.5e-6]
WHOLE_FILES = [
    boeing("(4E20.12)", "".join(f"{value:20.12E}" for value in VALUES)),
    boeing("(2E20.12)", *("".join(f"{value:20.12E}" for value in VALUES[at : at + 2]) for at in (0, 2))),
    "%%MatrixMarket matrix array real general\n4 1\n" + "".join(f"{value:.15e}\n" for value in VALUES),
    "".join(f"{value:.18e}\n" for value in VALUES),
]


@pytest.mark.parametrize("content", WHOLE_FILES)
def test_a_file_cut_within_its_last_number_is_refused(read, content):
    assert read(content.rstrip(), xinv.read_vector).ravel() == pytest.approx(VALUES)
    for lost in (1, 4, 8):
        with pytest.raises(ValueError, match="cut short"):
            read(content.rstrip()[:-lost], xinv.read_vector)
