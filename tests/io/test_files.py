import gzip
import io
from decimal import Decimal

import numpy as np
import pytest
import scipy.io
import scipy.sparse

import xinv
from cases import R, normal
from optional import given, settings, st

BANNER = "%%MatrixMarket matrix coordinate real general\n"


@pytest.fixture
def read(tmp_path):
    def read(content, reader=xinv.read_matrix):
        path = tmp_path / "given.mtx"
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        matrix = reader(path)
        return matrix.toarray() if scipy.sparse.issparse(matrix) else matrix

    return read


@pytest.mark.parametrize(
    "content",
    [
        BANNER + "2 2 2\n1 1 2.5D+03\n2 1 -.5d0\n",
        BANNER + "2 2 2\n+1 1 +2500.\n2 1 -0.5 ",
        (BANNER + "%\n\n2 2 2\n1 1 2500\n\n% note\n 2\t1  -5e-1 % note\n\n").replace("\n", "\r\n"),
        (BANNER + "2 2 2\n1 1 2500\n2 1 -0.5\n").replace("\n", "\r"),
        "\ufeff" + BANNER.upper() + "2 2 3\n1 1 2000\n2 1 -0.5\n1 1 +.5E3\n",
        (BANNER + "2 2 2\n1 1 2500\n2 1 -0.5\n").encode("utf-16"),
        gzip.compress((BANNER + "2 2 2\n1 1 2500\n2 1 -0.5\n").encode(), mtime=0),
        BANNER.replace("coordinate", "array") + "2 2\n2500\n\n -0.5\n% note\n0\n0",
    ],
)
def test_spellings_of_one_matrix(read, content):
    np.testing.assert_array_equal(read(content), [[2500, 0], [-0.5, 0]])


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (BANNER + "2 2 1\n1 1 2,5\n", "line 3: '2,5' is not a finite number; decimals take a point"),
        (BANNER + "2 2 1\n1 1 nan\n", "line 3: 'nan' is not a finite"),
        (BANNER + "2 2 2\n1 1 1\n\n2 2 1e999\n", "line 5: the value is too large"),
        (BANNER.replace("real", "integer") + "2 2 1\n1 1 2.75\n", "line 3: '2.75' is not an integer"),
        (BANNER + "2 2 1\n1 1 2 3\n", "line 3: a real entry has 3 fields"),
        (BANNER + "2 2 1\n1 1\n", "line 3: a real entry has 3 fields"),
        (BANNER.replace("general", "symmetric") + "2 2 2\n1 2 1\n2 1 1\n", "line 4: .*one triangle"),
        (BANNER.replace("general", "symmetric") + "2 3 0\n", "line 2: .*must be square"),
        (BANNER + "2 2 999999999999\n1 1 1\n", "line 2: 999999999999 entries are declared, but the file holds 1"),
        (BANNER + "2 2 1\n1 1 1\n2 2 1\n", "line 4: there are more entries"),
        (BANNER + "2 2 1\n0 1 1\n", "line 3: the row index '0' is outside 1 to 2"),
        (BANNER + "2 2 1\n1 18446744073709551617 1\n", "line 3: the column index"),
        (BANNER + "2 2 1\n1.5 1 1\n", "line 3: '1.5' is not an index"),
        (BANNER + "99999999999 2 0\n", "line 2: .*beyond the limit"),
        (BANNER + "% only a comment", "line 3: expected the numbers of rows"),
        (BANNER.replace("real", "decimal"), "line 1: the field must be one of"),
        ("", "empty"),
        (gzip.compress(BANNER.encode(), mtime=0)[:-9], "damaged"),
        (b"PK\x03\x04 and no more", "damaged"),
    ],
)
def test_malformed_files(read, content, message):
    with pytest.raises(ValueError, match=f"given.mtx.*{message}"):
        read(content)


@pytest.mark.parametrize("symmetry", ["general", "symmetric", "skew-symmetric", "hermitian"])
@pytest.mark.parametrize("kind", [np.array, scipy.sparse.coo_array])
def test_what_scipy_writes(read, symmetry, kind):
    A = normal((4, 4), complex)
    A = {"general": A[:3], "symmetric": A + A.T, "skew-symmetric": A - A.T, "hermitian": A + A.conj().T}[symmetry]
    scipy.io.mmwrite(stream := io.BytesIO(), kind(A), symmetry=symmetry)
    np.testing.assert_array_equal(read(stream.getvalue()), A)


@settings(max_examples=300)
@given(edits=st.lists(st.tuples(st.integers(0, 200), st.sampled_from([*"0123 \n\r\t%+-.eEdD,x\0", ""])), max_size=4))
def test_a_damaged_file_is_refused_or_read_as_python_reads_it(read, edits):
    body = list("1 1 2.5\n3 2 -1e2\n2 3 +.75\n")
    for place, character in edits:
        body[place % len(body)] = character
    try:
        matrix = read(BANNER + "3 3 3\n" + "".join(body))
    except ValueError as refusal:
        assert "given.mtx, line" in str(refusal)  # noqa: PT017
        return
    expected = np.zeros((3, 3))
    for row, column, value in filter(None, (line.partition("%")[0].split() for line in "".join(body).split("\n"))):
        expected[int(row) - 1, int(column) - 1] += float(value.lower().replace("d", "e"))
    np.testing.assert_array_equal(matrix, expected)


def saved(save, *arguments, **keywords):
    save(stream := io.BytesIO(), *arguments, **keywords)
    return stream.getvalue()


@pytest.mark.parametrize("form", ["csr", "csc", "coo", "bsr", "dia"])
def test_sparse_archives(read, form):
    np.testing.assert_array_equal(read(saved(scipy.sparse.save_npz, scipy.sparse.csr_array(R).asformat(form))), R)


def test_numpy_files(read):
    for content in (saved(np.save, R.astype(">f8")), saved(np.savez, A=R), gzip.compress(saved(np.save, R))):
        np.testing.assert_array_equal(read(content), R, strict=True)
    np.testing.assert_array_equal(read(saved(np.save, [[1, 2]]), xinv.read_vector), [1.0, 2.0], strict=True)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (saved(np.save, np.array([{}])), "pickled"),
        (saved(np.savez, A=np.array([{}])), "pickled"),
        (saved(np.save, R)[:-8], "declares 1,280 bytes"),
        (saved(np.save, np.ones(3)), "expected a matrix"),
        (saved(np.save, [["a"]]), "has dtype str"),
        (saved(np.savez, A=R, b=R), "holds A, b"),
        (saved(np.savez, format="csr", shape=(1, 2), data=[1.0], indices=[7], indptr=[0, 1]), "index 7 is outside"),
        (saved(np.savez, format="csr", shape=(1, 2), data=[1.0]), "lacks its array"),
    ],
    ids=range(8),
)
def test_malformed_numpy_files(read, content, message):
    with pytest.raises(ValueError, match=f"given.mtx.*{message}"):
        read(content)


def test_the_real_matrix_market_files(data):
    paths = sorted((data / "matrices").glob("*.mtx*"))
    assert len(paths) >= 10
    for path in paths:
        difference = xinv.read_matrix(path) - scipy.io.mmread(path, spmatrix=False)
        assert abs(difference).max() == 0, path


BOEING = "A title\n 3 1 1 1\nRSA   2 2 3 0\n(3I2)   (3I1)   (3D9.2)\n 1 3 4\n122\n 4.00D+00-1.00D+00 3.00D 00\n"


@pytest.mark.parametrize(
    "content",
    [
        BOEING,
        BOEING.lower().replace("\n", "\r\n"),
        BOEING.replace("(3D9.2)", "(1P,3F9.2)").replace(" 4.00D+00-1.00D+00 3.00D 00", "     40.0    -1000  .03+002"),
    ],
)
def test_harwell_boeing_fields(read, content):
    np.testing.assert_array_equal(read(content), [[4, -1], [-1, 3]])


def test_what_scipy_writes_as_harwell_boeing(read):
    scipy.io.hb_write(stream := io.StringIO(), scipy.sparse.csc_array(R))
    np.testing.assert_array_equal(read(stream.getvalue()), R)


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("122", "132", "line 6: the row index 3 is outside"),
        (" 1 3 4", " 1 5 4", "line 5: the column pointers"),
        (" 3.00D 00", "", "line 7: expected 3 numbers"),
        ("4.00D", "4,00D", "line 7: expected 3 numbers, but found '4,00D"),
        ("2 2 3", "2 2 99999999999", "line 5: the column pointers"),
        ("(3I1)", "(3A1)", "line 4: expected 3 Fortran formats"),
        ("RSA", "RSE", "line 3: .*elemental"),
    ],
)
def test_malformed_harwell_boeing(read, old, new, message):
    with pytest.raises(ValueError, match=f"given.mtx, {message}"):
        read(BOEING.replace(old, new))


@settings(max_examples=300)
@pytest.mark.filterwarnings("ignore:.*both triangles")
@given(
    edits=st.lists(st.tuples(st.integers(0, len(BOEING) - 1), st.sampled_from([*"0129 \n+-.EPCZ(,", ""])), max_size=3)
)
def test_a_damaged_harwell_boeing_file_is_refused_or_sound(read, edits):
    text = list(BOEING)
    for place, character in edits:
        text[place] = character
    try:
        assert np.isfinite(read("".join(text))).all()
    except ValueError as refusal:
        assert "given.mtx, line" in str(refusal)  # noqa: PT017


def test_the_real_harwell_boeing_files(data):
    def read(name):
        return xinv.read_matrix(data / "matrices" / name).toarray()

    for name, twin in [
        ("illc1033.rra", "illc1033.mtx.gz"),
        ("west0479.rua", "west0479.mtx"),
        ("west0479.rb", "west0479.mtx"),
    ]:
        np.testing.assert_allclose(
            read(name), scipy.io.mmread(data / "matrices" / twin, spmatrix=False).toarray(), rtol=1e-7
        )
    np.testing.assert_array_equal(read("bcsstk01.rsa"), read("bcsstk01.rb").T)
    assert np.linalg.eigvalsh(read("bcsstk01.rsa")).min() > 0
    vectors = [xinv.read_vector(data / "matrices" / name) for name in ("illc1033.rra", "illc1033_rhs1.mtx.gz")]
    np.testing.assert_array_equal(*vectors)
    with pytest.warns(UserWarning, match="both triangles"):
        assert read("young3c.csa").dtype == complex
    with pytest.raises(ValueError, match="elemental"):
        read("lock1074.pse")


def test_numbers_are_rounded_as_python_rounds_them(read, monkeypatch):
    monkeypatch.setattr("xinv._io.matrix_market._CHUNK", 5000)
    doubles = np.random.default_rng(0).integers(0, 0x7FE0 << 48, 3000).view(np.float64).tolist()
    halfway = [(Decimal(value) + Decimal(np.nextafter(value, np.inf))) / 2 for value in doubles]
    words = [f"{value:.{digits}e}" for value in doubles + halfway for digits in (3, 15, 16, 17, 18, 27)]
    words += [str(2**53 + 1), str(2**53 + 3), f"{2**53 + 1}.{'0' * 30}1", "-0.0", "5e-324", "0e999", f"0.{'0' * 40}7"]
    header = f"%%MatrixMarket matrix array real general\n{len(words)} 1\n"
    assert read(header + "\n".join(words))[:, 0].tobytes() == np.array([float(word) for word in words]).tobytes()
    with pytest.raises(ValueError, match="line 20003: 'x'"):
        read(header + "\n".join([*words[:20_000], "x", *words[20_002:], "y"]))
