"""What other programs add to a table, and the other layouts that surveys come in."""

import csv
import io

import numpy as np
import pytest

import xinv
from optional import given, pd, st
from sample_tables import CLEAN, NAMES, SGT, VALUES, numbers, table, with_column
from xinv._io.data import read_data

MATRIX = np.array([[0.5, 1.5, -2.25], [3.5, 4.5, 5.5], [0.25, 7.5, 1.5], [9.5, 2.5, 0.75]])
BODY = CLEAN.split("\n", 1)[1]


@pytest.mark.parametrize(
    "content",
    [
        CLEAN.replace("\n", "\n[m],[metres],(m),M,ns,nsec\n", 1),
        CLEAN.replace("\n", "\n,,,,ns,ns\n", 1),
        "m m m m ns ns\n" + table(" "),
        table(names=["sx m", "sz in m", "rx/m", "rz_metres", "time (ns)", "sigma [nanoseconds]"]),
        "Arrenaes\n6\nSx (m)\nSz (m)\nRx (m)\nRz (m)\nTravel time (ns)\nStd\n" + BODY.replace(",", " "),
        "2010\n6 1 1 3\n" + "\n".join(NAMES) + "\n" + BODY.replace(",", "\t"),
        with_column("well", ["Well # 7"] * 3),
        with_column("Well # id", ["a", "b # c", "d"], ";"),
        with_column("id", ['"#1"', '"#2"', "A3"]),
        with_column("id", ["#1", "#2", "#3"]),
        with_column("note", ['"two\nlines"', '"0,1,5,2,39.5,1\n# 0,1,5,2,39.5,1\n\n"', '"a ""b"" # c"'], place=6),
        with_column("note", ['"a ""b"" c"', '"x\ny"', '""'], " ", 2),
        with_column("note", ["weak", '"', '"'], place=6),
        with_column("note", ['5" pipe', "ok", '6" pipe'], place=6),
        with_column("quality", ["good", "poor", "average"], place=6),
        with_column("shot", ["SUM", "ALL", "SUM"]),
        with_column("gain", ["300", "", "310"], " ", 6),
        with_column("gain", ["300", "305 17", "310"], " ", 6),
        with_column("gain", ["300", "305,17", "310"], ",", 6),
        with_column("remark", ["fine", "a weak pick", ""], " ", 6),
        CLEAN.replace("0.75", "0.75,weak,really"),
    ],
)
def test_the_clean_survey_comes_without_a_word(read, content):
    assert np.array_equal(numbers(read(content)), VALUES)


@given(
    st.lists(st.text('ab1.,;"# %!\t\n\r', max_size=8), min_size=3, max_size=3),
    st.sampled_from(",;\t"),
    st.sampled_from([0, 3, 6]),
)
def test_a_quoted_field_may_hold_anything(read, cells, delimiter, place):
    writer = csv.writer(text := io.StringIO(), delimiter=delimiter, quoting=csv.QUOTE_NONNUMERIC)
    for row, cell in zip([NAMES, *VALUES.tolist()], ["note", *cells], strict=True):
        writer.writerow([*row[:place], cell, *row[place:]])
    assert np.array_equal(numbers(read(text.getvalue())), VALUES)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("sx,source_depth,rx,receiver_z_elev,t\n0,1,2,3,4\n", "no column is known as rz"),
        (CLEAN.replace("\n", "\nkm,m,km,m,s,s\n", 1), "share one unit"),
        (CLEAN.replace("\n", "\n#m,m,m,m,s,ms\n", 1), "share one unit"),
        (table(" ").replace("\n", "\n(m) (m) (m) (m) (s) (msec)\n", 1), "share one unit"),
        (CLEAN.replace("\n", "\nm,m,m,m,s,s\n", 1).replace("time", "time (ms)"), "its name, line 2 must share one"),
        (CLEAN.replace("time", "time ms").replace("sigma", "sigma_sec"), "share one unit"),
        ("lat1 (rad),lon1,lat2,lon2,time\n0.1,0.2,0.3,0.4,5\n", "lat1 must be in degrees"),
        ("lat1,lon1,lat2,lon2,time\ndeg,rad,deg,rad,s\n0.1,0.2,0.3,0.4,5\n", "lon1 must be in degrees"),
        ("sx,source_depth,rx,station_elevation,t\n0,1,2,3,4\n", "one end has a z or a depth"),
        (with_column("note", ['"a\n\nb"', "c", "d"]).replace("39.1", "x"), "line 5: column 'time' holds 'x'"),
        (with_column("gain", ["300", "305", "310"], " ", 6).replace(" 1.25", ""), "line 3: expected 7 fields"),
        (with_column("gain", ["300", "305", "310"], ",", 6).replace("39.1", "39,1"), "line 3: expected 7 fields"),
        ("source,receiver,time\nA,B,1.5\n", "pass the table of those with --sources"),
    ],
)
def test_refused(read, content, message):
    with pytest.raises(ValueError, match=f"given.csv.*{message}"):
        read(content)


@pytest.mark.parametrize(
    ("content", "message", "rays"),
    [
        (with_column("station", "ABC") + "Total,0,7.5,15,4.25,119.0667,2.55\n", "line 5: a row of totals", 3),
        (with_column("station", "ABC") + "Grand total,,,,,119.0667,\n", "line 5: a row of totals", 3),
        (with_column("station", "ABC") + "Mean,0,2.5,5,1.417,39.69,0.85\n", "line 5: this row sums up", 3),
        (CLEAN + "0,7.5,15,4.25,119.0667,2.55\n", "line 5: this row is the sum of the others", 3),
        (CLEAN.replace("5,1.25,39.1,0.75", "-0.0,25e-1,0,0"), "line 3: the two ends are the same", 2),
        ("lat1,lon1,lat2,lon2,t\n90,10,90,70,1\n1,2,3,4,5\n4,180,4,-180,3\n", "lines 2, 4: the two ends are the", 1),
    ],
)
def test_what_is_no_datum_is_left_out_and_named(read, content, message, rays):
    with pytest.warns(UserWarning, match=message):
        assert len(read(content).d) == rays


@pytest.mark.parametrize("name", ["error %", "error (%)", "sigma_pct", "std [percent]"])
def test_an_error_in_percent(read, name):
    assert read(CLEAN.replace("sigma", name)).sigma == pytest.approx(VALUES[:, 4] * VALUES[:, 5] / 100)
    assert read(f"sx,rx,velocity (km/s),{name}\n0,1,4,10\n").sigma == pytest.approx([0.025])
    assert read(f"data,{name}\n-4,10\n2,1\n", read_data, columns={})[1] == pytest.approx([0.4, 0.02])


def test_units_in_the_table_that_goes_with_a_matrix(read):
    for content in ("data (s),sigma (ms)\n1,2\n3,4\n", "time,sigma\ns,ms\n1,2\n3,4\n"):
        with pytest.raises(ValueError, match="share one unit"):
            read(content, read_data, columns={})


def test_a_plain_name_wins_over_one_with_a_loose_unit(read):
    assert np.array_equal(numbers(read(with_column("time_sec", "123"))), VALUES)


@pytest.mark.parametrize(
    ("names", "columns", "vertical"),
    [
        ("sx,selev,rx,relev", None, "elevation"),
        ("sx,Source elevation (m),rx,geophone_height", None, "elevation"),
        ("sx,a,rx,b", {"selev": "a", "relev": "b"}, "elevation"),
        ("sx,source_depth,rx,receiver_depth", None, "depth"),
        ("sx,sz,rx,rz", None, ""),
    ],
)
def test_the_sense_of_z(read, names, columns, vertical):
    survey = read(f"{names},time,sigma\n{BODY}", columns=columns)
    assert (survey.axes, survey.vertical) == (("x", "z"), vertical)
    assert np.array_equal(numbers(survey), VALUES)


@pytest.mark.parametrize("sep", ",;\t")
@pytest.mark.parametrize("columns", [None, list("abc")])
@pytest.mark.parametrize("index", [None, list("wxyz"), [7, 3, 9, 1]])
def test_the_index_of_pandas_is_no_column(read, sep, columns, index):
    frame = pd.DataFrame(MATRIX, index, columns)
    assert np.array_equal(read(frame.to_csv(sep=sep), xinv.read_matrix), MATRIX)
    assert np.array_equal(read(frame.iloc[:, 0].to_csv(sep=sep), xinv.read_vector), MATRIX[:, 0])


@pytest.mark.parametrize(
    ("content", "expected", "doubt"),
    [
        (pd.DataFrame(MATRIX).to_csv(index=False), MATRIX, "header"),
        (pd.Series(MATRIX[:, 0] / 7).to_csv(index=False), MATRIX[:, 0] / 7, "header"),
        (pd.Series([1.5, 2.0]).to_csv(index=False), [1.5, 2], "header"),
        (pd.DataFrame(MATRIX).to_csv(header=False), MATRIX, "index"),
        (pd.DataFrame(MATRIX, columns=list("abc")).to_csv(index_label="id"), MATRIX, "index"),
        ('"V1" "V2"\n"1" 0.5 1.5\n"2" 2.5 3.5\n', [[0.5, 1.5], [2.5, 3.5]], "index"),
        ("\n".join(" ".join(map(str, row)) for row in [*MATRIX, MATRIX.sum(axis=0)]), MATRIX, "totals"),
    ],
)
def test_what_was_added_to_a_matrix_is_left_out(read, content, expected, doubt):
    with pytest.warns(UserWarning, match=f"is left out; if it holds data, pass --accept {doubt}"):
        assert np.array_equal(read(content, xinv.read_vector), expected)
    assert read(content, xinv.read_vector, accept=doubt).size > np.size(expected)


@pytest.mark.parametrize("place", range(3))
def test_a_missing_value_in_a_lone_column(read, place):
    values = pd.Series([1.5, 2.5, 3.5], name="d").mask(np.arange(3) == place)
    with pytest.raises(ValueError, match=f"line {place + 2}: column 1 is empty"):
        read(values.to_csv(index=False), xinv.read_vector)


PICKS = "Shot;Station;Time (ns);Sigma\nA;007;39,9667;0,8\nb;2;39,1;0,75\nC 3;3;40;1\n"
SOURCES, RECEIVERS = "name,depth (m),x\nC 3,3,0\nB,2.5,0\nA,2,0\nunused,9,9\n", "ID X Z\n2 5 1.25\n3 5 2\n7 5 1\n"


def test_picks_that_name_their_stations(saved):
    picks, sources, receivers = saved("p.csv", PICKS), saved("s.csv", SOURCES), saved("r.txt", RECEIVERS)
    both = saved("both.csv", "station,x,z\nC 3,0,3\nB,0,2.5\nA,0,2\n2,5,1.25\n3,5,2\n7,5,1\n")
    for tables in ({"sources": sources, "receivers": receivers}, {"sources": both, "receivers": both}):
        survey = xinv.read_survey(picks, **tables)
        assert np.array_equal(numbers(survey), VALUES)
        assert (survey.source_labels.tolist(), survey.receiver_labels.tolist()) == (["A", "B", "C 3"], ["7", "2", "3"])
    half = saved("half.csv", "sx sz geophone t sigma\n0 2 7 39.9667 0.8\n0 2.5 2 39.1 0.75\n0 3 3 40 1\n")
    assert np.array_equal(numbers(xinv.read_survey(half, receivers=receivers)), VALUES)
    odd = saved("odd.csv", SOURCES.replace(",x", ",along")), saved("q.csv", PICKS.replace("Shot", "from"))
    survey = xinv.read_survey(odd[1], columns={"sx": "along", "source": "from"}, sources=odd[0], receivers=receivers)
    assert np.array_equal(numbers(survey), VALUES)


@pytest.mark.parametrize(
    ("sources", "receivers", "message"),
    [
        (SOURCES.replace("B,", "D,"), RECEIVERS, "p.csv, line 3: the source 'b' is none of the 4 in .*s.csv"),
        (SOURCES + "A,5,0\n", RECEIVERS, "s.csv, line 6: this source is listed above, at another place"),
        (SOURCES, RECEIVERS.replace(" Z", " Z[km]"), "share one unit"),
        (SOURCES, RECEIVERS.replace(" Z", " other"), "r.txt, line 1: no column is known as rz"),
    ],
)
def test_stations_that_do_not_fit(saved, sources, receivers, message):
    with pytest.raises(ValueError, match=message):
        xinv.read_survey(saved("p.csv", PICKS), sources=saved("s.csv", sources), receivers=saved("r.txt", receivers))


def test_rows_of_labels_with_one_number(saved):
    tables = dict.fromkeys(("sources", "receivers"), saved("s.csv", SOURCES))
    assert xinv.read_survey(saved("p.csv", "shot;station;t\n-;-;ms\nA;B;1,5\nB;A;2,5\n"), **tables).d.tolist() == [
        1.5,
        2.5,
    ]
    with pytest.raises(ValueError, match="line 2: column 't' holds 'NaN'"):
        xinv.read_survey(saved("p.csv", "shot,station,t\nA,B,NaN\nB,A,2.5\n"), **tables)


@pytest.mark.parametrize(
    "content",
    [
        SGT,
        SGT.replace("#x y", "# x z").replace("\n", "\r\n") + "0\n",
        SGT.replace("#x y\n0 10\n4 11\n8 13", "# x y z\n0\t10\t0\n4\t11\t0\n8\t13\t0") + "2\n#x y\n0 10\n9 13\n",
        SGT.replace("#x y\n0 10\n4 11\n8 13", "# x y z\n0 0 10\n4 0 11\n8 0 13"),
        SGT.split("3 # picks")[0] + "4\n# g s err t valid\n2 1 0 0.01 1\n3 1 0 0.02 1\n1 1 0 nan 0\n2 3 0 0.03 1\n",
    ],
)
def test_sgt(read, content):
    survey = read(content)
    assert (survey.sources.tolist(), survey.receivers.tolist()) == (
        [[0, 10], [0, 10], [8, 13]],
        [[4, 11], [8, 13], [4, 11]],
    )
    assert (survey.d.tolist(), survey.sigma, survey.source_labels.tolist()) == ([0.01, 0.02, 0.03], None, list("113"))
    assert (survey.axes, survey.vertical, survey.slowness_unit) == (("x", "z"), "elevation", "s/m")
    with pytest.raises(ValueError, match="read it as a survey"):
        read(content, xinv.read_matrix)


def test_sgt_in_three_dimensions_with_errors(read):
    survey = read("2\n#x y z\n0 1 5\n3 2 6\n1\n#s g t err\n2 1 0.005 0.001\n")
    assert numbers(survey).tolist() == [[3, 2, 6, 0, 1, 5, 0.005, 0.001]]


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("1 3 0.02", "0 3 0.02", "line 9: the source '0' is none of the 3"),
        ("1 3 0.02", "1 4 0.02", "line 9: the receiver '4' is none of the 3"),
        ("3 # picks", "4 # picks", "line 6: it declares 4 rows, but 3 follow"),
        ("3 # picks", "2 # picks", "line 10: this row is beyond the 2 that line 6 declares"),
        ("3 # sensors", "4", "line 1: it declares 4 rows, but 3 follow"),
        ("0.02", "x", "line 9: column 't' holds 'x'"),
    ],
)
def test_a_malformed_sgt_file(read, old, new, message):
    with pytest.raises(ValueError, match=f"given.csv, {message}"):
        read(SGT.replace(old, new))


@pytest.mark.parametrize(("number", "sensors", "count"), [(1, 29, 120), (2, 57, 207)])
def test_the_real_refraction_lines(data, number, sensors, count):
    path = data / "refraction" / f"field_example_0{number}.sgt"
    points, picks = np.loadtxt(path, skiprows=2, max_rows=sensors), np.loadtxt(path, skiprows=sensors + 4)
    survey, ends = xinv.read_survey(path), picks[:, :2].astype(int) - 1
    assert len(survey.d) == count
    assert np.array_equal(
        np.c_[survey.sources, survey.receivers, survey.d], np.c_[points[ends].reshape(-1, 4), picks[:, 2]]
    )
