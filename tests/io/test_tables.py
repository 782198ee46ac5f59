"""Text columns and survey tables, as people save them."""

import gzip

import numpy as np
import pytest

import xinv
from optional import given, settings, st
from sample_tables import CLEAN, NAMES, ROWS, VALUES, numbers, table
from xinv._io import limits

SPELLINGS = {
    "clean": CLEAN,
    **{
        f"parted by {delimiter!r}": table(delimiter)
        for delimiter in (";", "\t", " ", "    ", ", ", " ; ", "\t\t", " \t")
    },
    **{f"decimal commas, {delimiter!r}": table(delimiter, point=",") for delimiter in ";\t "},
    "quoted decimal commas": table(rows=[[f'"{field}"' for field in row] for row in ROWS], point=","),
    "mark": b"\xef\xbb\xbf" + CLEAN.encode(),
    "utf-16, big-endian": b"\xfe\xff" + table("\t").encode("utf-16-be"),
    "utf-16": table("\t").encode("utf-16"),
    "windows": ("Données, été 2010\n" + CLEAN).replace("\n", "\r\n").encode("cp1252"),
    "old mac": CLEAN.replace("\n", "\r"),
    "gzip": gzip.compress(CLEAN.encode(), mtime=0),
    "case": CLEAN.upper(),
    "order": table(names=NAMES[::-1], rows=[row[::-1] for row in ROWS]),
    "long names": table(names=["Source X", "source_depth", "Receiver-X", "zr", "Travel time", "Error"]),
    "units": table(" ", ["sx (m)", "sz (m)", "rx[m]", "rz_m", "time (ns)", "sigma (ns)"]),
    "row of units": CLEAN.replace("\n", "\nm,m,m,m,ns,ns\n", 1),
    "titles": "Arrenaes, 2010\n3\n2010-05-01\n\n" + CLEAN,
    "padded title": "sep=;\nCrosshole radar;;;;;\n;;;;;\n" + table(";", point=",") + ";;;;;\n",
    "comments": "# time, sigma in ns\n" + CLEAN.replace("0.8\n", "0.8 # good\n\n# 0,1,2,3,4,5\n   \n") + "% end",
    "commented header": "# " + table(" "),
    "closing delimiter": CLEAN.replace("\n", ",\n"),
    "index": table(names=["", *NAMES], rows=[[str(k), *row] for k, row in enumerate(ROWS)]),
    "labels": table(names=["name", *NAMES], rows=[['"well 1, top"', *row] for row in ROWS]),
    "remarks": table(names=[*NAMES, "remark"], rows=[[*ROWS[0], ""], [*ROWS[1], "weak pick"], ROWS[2]]),
    "joined": table(rows=ROWS[:1]) + table(rows=ROWS[1:]),
    "fortran": CLEAN.replace("4e1", "0.4D+02"),
}


@pytest.mark.parametrize("content", SPELLINGS.values(), ids=SPELLINGS)
def test_every_spelling_gives_the_clean_survey(read, content):
    survey = read(content)
    assert np.array_equal(numbers(survey), VALUES)
    assert survey.axes == ("x", "z")


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (CLEAN.replace("39.1", "abc"), "line 3: column 'time' holds 'abc'"),
        (CLEAN.replace("39.9667", "NaN"), "line 2: column 'time' holds 'NaN'"),
        (CLEAN.replace("\n0,2,", "\n#N/A,2,"), "line 2: column 'sx' holds '#N/A'"),
        (CLEAN.replace("39.1", "1e999"), "line 3: .*not a finite"),
        (CLEAN.replace("39.1", ""), "line 3: column 'time' is empty"),
        (CLEAN.replace("0.75", ""), "line 3: .*column 'sigma' is empty"),
        (CLEAN.replace("0.75", "0"), "line 3: sigma must be positive"),
        (CLEAN.replace("39.1", "39,1"), "line 3: expected 6 fields, but found 7"),
        (table(point=","), "line 2: expected 6 fields"),
        (table(" ").replace(" 1.25", ""), "line 3: expected 6 fields, but found 5"),
        (CLEAN + "mean,,,,39.7\n", "line 5"),
        (table(";", point=",").replace("39,1", "1.039"), "line 3: '1.039' and '39,9667' on line 2 differ"),
        (table("\t", rows=[["0", "2", "5", "1", "1,250", "8"]]), "line 2: .*decimals or thousands"),
        (CLEAN.replace("time", "pick"), "line 1: no column is known as time.*--column time=NAME"),
        (CLEAN.replace("rz", "other"), "line 1: no column is known as rz"),
        (CLEAN.replace("sigma", "t"), "line 1: time could be any of 'time', 't'"),
        (CLEAN.replace("sigma", "velocity"), "line 1: the data could be any of"),
        (CLEAN.replace("time", "time (ms)").replace("sigma", "sigma (s)"), "line 1: .*share one unit"),
        (CLEAN.split("\n", 1)[1], "line 1: .*has no header"),
        (CLEAN.split("\n")[0], "line 1"),
        ("lat1,lon1,lat2,lon2,time\n140,-30,141,-31,5\n", "line 2: lat1 must lie between"),
        ("sx,rx,slowness\n1,2,5\n1,1,5\n", "line 3: the two ends are the same"),
        (b"PK\x03\x04\0\0", "save a workbook as CSV"),
    ],
)
def test_what_is_wrong_or_ambiguous_is_located(read, content, message):
    with pytest.raises(ValueError, match=f"given.csv.*{message}"):
        read(content)


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "cp1252"])
def test_a_unit_survives_its_encoding(read, encoding):
    assert read("sx (m),rx (m),t (\N{MICRO SIGN}s)\n0,1,2\n".encode(encoding)).slowness_unit == "us/m"


def test_columns_can_be_named(read):
    renamed = table(names=["a", "b", "c", "d", "Pick (ns)", "time"])
    roles = dict(zip(NAMES, ["a", "B", "c", 4, "pick", "time"], strict=True))
    assert np.array_equal(numbers(read(renamed, columns=roles)), VALUES)
    bare = CLEAN.split("\n", 1)[1]
    assert np.array_equal(numbers(read(bare, columns={name: k + 1 for k, name in enumerate(NAMES)})), VALUES)
    assert read(CLEAN.replace("sigma", "quality")).unused == ("quality",)
    with pytest.raises(ValueError, match="no columns match time='pick'"):
        read(CLEAN, columns={"time": "pick"})


def test_velocities_across_the_date_line(read):
    survey = read("evla evlo stla stlo vel[km/s] std\n-5 175 5 -170 4 0.16\n0 -175 1 178 2 0.04\n")
    assert (survey.d.tolist(), survey.sigma.tolist(), survey.slowness_unit) == ([0.25, 0.5], [0.01, 0.01], "s/km")
    grid = survey.grid()
    assert 15 <= np.ptp(grid.edges[1]) < 18
    assert survey.matrix(grid).sum(axis=1) == pytest.approx([1, 1])


@pytest.mark.parametrize("ndim", [1, 2, 3])
def test_the_default_grid_holds_every_ray(ndim):
    ends = np.random.default_rng(0).uniform(0, [1000, 1e-3, 300][:ndim], (2, 500, ndim)) + 6e6
    survey = xinv.tomography.Survey(*ends, np.ones(500), None, tuple("xyz"[:ndim]))
    assert 100 <= survey.grid().size <= 600
    assert survey.matrix(survey.grid()).sum(axis=1) == pytest.approx(np.linalg.norm(ends[1] - ends[0], axis=1))


@pytest.mark.parametrize(
    ("content", "expected"),
    [
        ("1.5\n2\n", [1.5, 2]),
        ("1.5 2", [1.5, 2]),
        ("7", [7]),
        ("time\n1,5\n2,5\n", [1.5, 2.5]),
        ("1,5\n2\n3\n", [1.5, 2, 3]),
        ("a,b\n1,5\n2,5\n", [[1, 5], [2, 5]]),
        ("# made by hand\nMy data\n1,5;2\n\n3;4\n", [[1.5, 2], [3, 4]]),
        ("1,5 2,5\n3 4\n", [[1.5, 2.5], [3, 4]]),
        ("\N{MINUS SIGN}1.5, 2\n3, 4\n", [[-1.5, 2], [3, 4]]),
    ],
)
def test_text_columns(read, content, expected):
    assert read(content, xinv.read_vector).tolist() == expected


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("1,5\n2,5\n", "line 1: the comma may part two columns or mark decimals"),
        ("1 2\n3\n4 5\n", "line 2: expected 2 fields"),
        ("nan\n1\n2\n", "line 1: column 1 holds 'nan'"),
        ("O.5 1 2\n3 4 5\n", "line 1: column 1 holds 'O.5'"),
        ("1\n1_000\n", "line 2"),
        ("no numbers\nat all\n", "line 1: expected columns of numbers"),
        ("Mine\n%%MatrixMarket matrix coordinate real general\n2 2 1\n1 1 5\n", "line 1: the banner must come first"),
        ("4 4 4\n1 1 2.5\n2 2 1\n3 3 1\n4 4 1\n", "line 1: this looks like Matrix Market without its banner"),
    ],
)
def test_malformed_text_columns(read, content, message):
    with pytest.raises(ValueError, match=f"given.csv, {message}"):
        read(content, xinv.read_matrix)


def test_compressed_data_that_grow_beyond_the_limit(read, monkeypatch, tmp_path):
    monkeypatch.setattr(limits, "ALWAYS_ALLOWED", 10_000)
    np.savez_compressed(tmp_path / "zeros.npz", np.zeros(1_000_000))
    for content in (gzip.compress(b"0\n" * 1_000_000), (tmp_path / "zeros.npz").read_bytes()):
        with pytest.raises(ValueError, match="beyond the limit of 200 times"):
            read(content, xinv.read_vector)


PIECES = st.sampled_from([*'0159.,;-e#"( \t\n\r\0x', "", "nan", "é", "sx"])


@pytest.mark.filterwarnings("ignore:.*given.csv, line:UserWarning")
@settings(max_examples=500)
@given(
    st.sampled_from([CLEAN, table(" "), table(";", point=",")]),
    st.lists(st.tuples(st.integers(0, 90), PIECES), max_size=4),
)
def test_a_damaged_table_is_refused_by_name_or_read_as_finite_numbers(read, content, edits):
    for place, piece in edits:
        content = content[:place] + piece + content[place + 1 :]
    for reader in (xinv.read_survey, xinv.read_vector):
        try:
            found = read(content, reader)
        except ValueError as error:
            found = str(error)
        if isinstance(found, str):
            assert "given.csv, line" in found
        else:
            assert np.isfinite(found.d if reader is xinv.read_survey else found).all()


@given(
    st.lists(
        st.lists(st.floats(allow_nan=False, allow_infinity=False), min_size=3, max_size=3), min_size=1, max_size=5
    ),
    st.sampled_from(";\t "),
    st.sampled_from(".,"),
)
def test_numbers_survive_to_the_bit(read, rows, delimiter, point):
    content = table(delimiter, list("abc"), [[f"{value:.16e}" for value in row] for row in rows], point)
    assert read(content, xinv.read_matrix, accept="totals").tolist() == rows
