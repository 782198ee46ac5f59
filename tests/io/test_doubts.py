"""Input that may mean two things is refused, with the argument that settles it. Good input is never refused."""

import ast
import re

import numpy as np
import pytest

import xinv
from optional import pd
from sample_tables import CLEAN, NAMES, SGT, VALUES, numbers, table, with_column


def crosshole(changed=(), value=0.0, column="time"):
    sz, rz = np.indices((6, 6)).reshape(2, -1) + 1.0
    times = 5 * np.hypot(8, sz - rz) + np.random.default_rng(0).normal(0, 0.2, 36)
    frame = pd.DataFrame({"sx": 0.0, "sz": sz, "rx": 8.0, "rz": rz, "time": times})
    frame.loc[list(changed), column] = value
    return frame


def advice_in(message):
    """Each keyword argument that a message names."""
    found = re.findall(r"\b(no_pick|delays|phase|accept|time_unit)=('\w+'|[-+.\w]+)", message)
    return [{name: ast.literal_eval(value.rstrip("."))} for name, value in found]


@pytest.mark.parametrize(
    ("content", "message", "reader"),
    [
        (with_column("id", ["#1", "#2", "A3"]), "lines 2, 3: a whole row looks like a comment", xinv.read_survey),
        (CLEAN.replace("39.1", "-1"), "line 3: the time is zero or negative", xinv.read_survey),
        (with_column("phase", ["P", "Sg", "Pn"]), "line 3: the picks mix the phases", xinv.read_survey),
        (with_column("kind", ["S", "S", "P"]), "line 4: the picks mix the phases", xinv.read_survey),
        (with_column("Phase", "112"), "line 4: the picks mix the phases", xinv.read_survey),
        (with_column("UTM_Y", "123"), "line 1: 'UTM_Y' may hold coordinates", xinv.read_survey),
        (with_column("zsrc_bgl", "123"), "line 1: 'zsrc_bgl' may hold coordinates", xinv.read_survey),
        ("lat1,lon1,lat2,lon2,evdp,t\n1,2,3,4,10,5\n1,2,3,5,99,6\n", "line 1: 'evdp' may hold", xinv.read_survey),
        (CLEAN.replace("x,", "x (deg),"), "line 1: sx is stated in deg, which is no length", xinv.read_survey),
        ("sx,rx,velocity (s/km)\n0,1,2\n", "line 1: velocity is stated in s/km", xinv.read_survey),
        (table(" ").replace("\n", "\nm km s\n", 1), "line 2: these units differ", xinv.read_survey),
        (SGT.replace("0.0", "1"), "line 7: in m and s, the picks travel at about 0.375 m/s", xinv.read_survey),
        (SGT.replace("#x y", "#x niveau"), "line 2: 'niveau' may be the height", xinv.read_survey),
        ("d\n1.5\n\n2.5\n3.5\n", "line 3: the row is empty", xinv.read_vector),
        ("a,b\n1.5,2\n,\n2.5,3\n3.5,4\n", "line 3: the row is empty", xinv.read_vector),
        ("0\n0.5\n3.5\n", "line 1: this may be the header that pandas gives", xinv.read_vector),
        ("0,1,2\n1,0,1\n2,1,0\n", "line 1: this may be the header that pandas gives", xinv.read_matrix),
        ("".join(f"{k},0.{k}5\n" for k in range(1, 8)), "line 1: the first column may only count", xinv.read_matrix),
        ("1.23\n4.56\n7.89\n13.68\n", "line 4: this row is the sum of the others", xinv.read_vector),
    ],
)
def test_the_advice_of_a_refusal_can_be_followed(read, content, message, reader):
    with pytest.raises(ValueError, match=f"given.csv, {message}") as refusal:
        read(content, reader)
    ways = advice_in(str(refusal.value))
    assert ways
    for way in ways:
        assert read(content, reader, **way) is not None


@pytest.mark.parametrize("mark", [0, -1, -999.25, 99, 999, 1000, 9999, 32767, 4321, 1e31])
@pytest.mark.parametrize("rows", [[7], [0, 7, 35], range(24)])
def test_a_mark_for_no_pick(read, mark, rows):
    content = crosshole(rows, mark).to_csv(index=False)
    with pytest.raises(ValueError, match=f"lines? {rows[0] + 2}.*--no-pick {re.escape(f'{mark:.15g}')},"):
        read(content)
    assert read(content, no_pick=mark).d == pytest.approx(crosshole().time.drop(rows))


def test_marks_elsewhere():
    with pytest.raises(ValueError, match="row 4: a coordinate looks like a mark"):
        xinv.read_survey(crosshole([4], -9999, "rz"))
    with pytest.raises(ValueError, match=r"row 4: the time lies far beyond.*--no-pick -999"):
        xinv.read_survey(crosshole([4], -999), delays=True)
    speeds = crosshole([4], 0).rename(columns={"time": "velocity"})
    with pytest.raises(ValueError, match="row 4: the velocity is zero or negative"):
        xinv.read_survey(speeds)
    assert len(xinv.read_survey(speeds, no_pick=[0, 9999]).d) == 35


def test_a_phase_is_chosen_with_its_kin(read):
    content = with_column("phase", ["Pg", "S", "pn"])
    assert np.array_equal(numbers(read(content, phase="P")), VALUES[[0, 2]])
    assert np.array_equal(numbers(read(content, phase="Pn")), VALUES[[2]])
    with pytest.raises(ValueError, match="no pick has the phase 'Lg'"):
        read(content, phase="Lg")


@pytest.mark.parametrize(
    "content",
    [
        "sx,rx,t\n0,10,0.01\n0,20,0.02\n0,30,0.03\n0,60,0.06\n",
        "sx,rx,t\n0,10,0.01234\n0,20,0.02468\n0,30,0.03702\n0,60,0.07404\n",
        "sx,rx,t\n0,1,3\n0,10,22\n0,300,354\n0,999,999\n",
        "sx,rx,t\n0,1,30\n0,2,31\n0,3,33\n0,900,4000\n",
        "sx,rx,t\n998,999,1\n998,1000,2\n998,1001,3\n998,1002,4\n",
        "phase,sx,rx,t\nPg,0,1,1\nPn,0,2,2\nP,0,3,3\n,0,4,4\n",
        "sx,rx,t,depth,mid_x,depth_error\n0,1,1,5,0.5,1\n0,2,2,5,1,2\n0,3,3,5,1.5,3\n0,4,4,5,2,4\n",
        "id,sx,rx,t\nS1,0,1,1\n#S2,0,9,9\nS3,0,2,2\nS4,0,3,3\nS5,0,4,4\n",
    ],
)
def test_a_good_table_is_not_refused(read, content):
    assert len(read(content).d) == 4


@pytest.mark.parametrize(
    "rows", [[[1, 0, 0], [0, 1, 0], [0, 0, 1], [1, 1, 1]], [[t, 1] for t in range(9)], [[0], [10], [20], [30]]]
)
def test_a_good_matrix_is_not_refused(read, rows):
    assert read("\n".join(" ".join(map(str, row)) for row in rows), xinv.read_matrix).tolist() == rows


def test_stations_without_names(saved):
    places = saved("places.csv", "x,z\n0,0\n10,0\n20,0\n30,0\n")
    tables = {"sources": places, "receivers": places}
    assert xinv.read_survey(saved("a.csv", "shot,geophone,t\n1,4,3\n2,1,1\n"), **tables).receivers[0, 0] == 30
    unclear = saved("b.csv", "shot,geophone,t\n1,3,2\n2,1,1\n")
    with pytest.raises(ValueError, match="from 0 or from 1"):
        xinv.read_survey(unclear, **tables)
    assert xinv.read_survey(unclear, **tables, accept="numbering").receivers[0, 0] == 20


def test_columns_that_are_in_memory():
    frame = pd.DataFrame(VALUES, columns=NAMES)
    for source in (
        frame,
        frame.to_dict("list"),
        frame.to_records(index=False),
        frame.astype(str),
        frame.set_index("sx"),
    ):
        assert np.array_equal(numbers(xinv.read_survey(source)), VALUES)
    places = pd.DataFrame({"x (km)": [0, 3], "elevation": [1, 5]}, pd.Index(["A", "B"], name="station"))
    survey = xinv.read_survey({"shot": ["B"], "station": ["A"], "t (s)": [2]}, sources=places, receivers=places)
    assert (survey.sources.tolist(), survey.slowness_unit, survey.vertical) == ([[3, 5]], "s/km", "elevation")
    survey = xinv.read_survey(frame)
    survey.d[:], survey.sources[:] = 0, 7
    assert np.array_equal(frame, VALUES)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"t": [1, np.nan]}, "row 1: column 't' holds no finite number"),
        ({"t": [1, None]}, "row 1: column 't' holds no finite number"),
        ({"t": np.ma.array([1, 2], mask=[1, 0])}, "row 0: column 't' holds no finite number"),
        ({"t": pd.to_timedelta([1, 2], "s")}, "column 't' holds timedelta"),
        ({"t": [1]}, r"column 't' has shape \(1,\)"),
    ],
)
def test_bad_columns_in_memory(changes, message):
    with pytest.raises(ValueError, match=message):
        xinv.read_survey({"sx": [0, 0], "rx": [1, 2]} | changes)


@pytest.mark.parametrize(
    ("sensors", "picks", "rows"),
    [
        ("x z\n0 1\n10 2", "t/ms err", "10 0.001"),
        ("x/mm z/mm\n0 1000\n10000 2000", "t/(ms) std", "10 0.001"),
        ("x/mm y\n0 1\n10000 2", "t/s err/ms", "0.01 1"),
        ("X Elevation\n0 1\n10 2", "T error", "0.01 0.001"),
        ("x y z h/m\n0 0 0 1\n10 0 0 2", "t err/%", "0.01 10"),
        ("id x y topo\n7 0 5 1\n8 10 5 2", "t err", "0.01 0.001"),
        ("sensors\n0 1\n10 2", "t err", "0.01 0.001"),
    ],
)
def test_sgt_gives_metres_and_seconds(read, sensors, picks, rows):
    survey = read(f"2\n#{sensors}\n1\n#s g {picks}\n1 2 {rows}\n")
    assert numbers(survey)[0] == pytest.approx([0, 1, 10, 2, 0.01, 0.001])
    assert (survey.axes, survey.vertical, survey.slowness_unit) == (("x", "z"), "elevation", "s/m")


def test_sgt_in_milliseconds_throughout(read):
    content = "2\n#x z\n0 0\n10 0\n1\n#s g t/ms err\n1 2 10 0.5\n"
    with pytest.raises(ValueError, match="would exceed the times"):
        read(content)
    survey = read(content, time_unit="ms")
    assert (survey.d[0], survey.sigma[0], survey.slowness_unit) == (10, 0.5, "ms/m")


def level_sgt(points, pairs):
    sensors, picks = "".join(f"{x} {y} 0\n" for x, y in points), "".join(f"{s} {g} 0.02\n" for s, g in pairs)
    return f"{len(points)}\n# x y z\n{sensors}{len(pairs)}\n# s g t\n{picks}"


def test_sgt_with_a_z_of_zero(read):
    area = level_sgt([(x, y) for x in (0, 10, 20) for y in (0, 10, 20)], [(1, g) for g in range(2, 10)])
    assert read(area).axes == ("x", "y", "z")
    between = [(s, g) for s in (1, 2, 3) for g in (4, 5, 6)]
    assert read(level_sgt([(x, -y) for x in (0, 10) for y in (0, 10, 20)], between)).axes == ("x", "z")
    unclear = level_sgt([(x, y) for x in (0, 10) for y in (100, 110, 120)], between)
    with pytest.raises(ValueError, match="--column selev=y or --column selev=z"):
        read(unclear)
    assert [read(unclear, columns={"selev": name}).axes for name in "yz"] == [("x", "z"), ("x", "y", "z")]


def test_sgt_sensors_at_one_place_are_one(read):
    assert read(level_sgt([(0, 0), (9, 0), (0, 0)], [(1, 2), (3, 2)])).source_labels.tolist() == ["1", "1"]


def test_a_file_of_seisimager_is_named(read):
    for reader in (xinv.read_survey, xinv.read_matrix):
        with pytest.raises(ValueError, match=r"\.vs file of SeisImager"):
            read("1996 0 3.000000\r\n0 1 4.0\r\n-3.0 1 0.0\r\n0.0 7.5 1\r\n0 0\r\n", reader)
