"""Models in other programs' formats, opened by readers that are not ours."""

import numpy as np
import pytest

import xinv
from optional import meshio, netCDF4, pd, xarray
from xinv.tomography import Grid, SphericalGrid, Survey

pytestmark = pytest.mark.filterwarnings("ignore:numpy.ndarray size changed")

EDGES = [0, 1, 3, 7, 8], [30, 20, 5], [-1, 0, 2, 2.5]
GRIDS = [
    Grid(*EDGES[:ndim], mask=np.arange(np.prod((4, 2, 3)[:ndim])).reshape((4, 2, 3)[:ndim]) % 3 != 1)
    for ndim in (1, 2, 3)
]
each_grid = pytest.mark.parametrize("grid", GRIDS, ids=str)


def truth(points):
    return points @ np.array([1, 100, 1e4])[: points.shape[1]] + np.pi


def assert_right(grid, points, values):
    """Every cell of the model has the value for its place, and no other has any."""
    kept = np.isfinite(values)
    assert kept.sum() == grid.size
    assert values[kept] == pytest.approx(truth(points[kept]), rel=1e-14)


def assert_dataset_right(grid, dataset):
    rows = dataset[["speed"]].to_dataframe().reset_index()
    assert_right(grid, rows[list("xyz"[: grid.ndim])].to_numpy(), rows.speed.to_numpy())


@each_grid
def test_to_xarray(grid):
    dataset = grid.to_xarray(speed=truth(grid.centers), image=grid.unravel(truth(grid.centers)))
    assert_dataset_right(grid, dataset)
    assert dataset.speed.equals(dataset.image)


@each_grid
def test_csv(grid, tmp_path):
    xinv.write_model(
        tmp_path / "m.csv", grid, speed=truth(grid.centers), hits=np.arange(grid.size), z1=1j * np.ones(grid.size)
    )
    rows = pd.read_csv(tmp_path / "m.csv")
    assert list(rows) == [*"xyz"[: grid.ndim], "speed", "hits", "z1_real", "z1_imaginary"]
    assert_right(grid, rows.to_numpy()[:, : grid.ndim], rows.speed.to_numpy())


@each_grid
def test_netcdf(grid, tmp_path):
    xinv.write_model(tmp_path / "m.nc", grid, speed=truth(grid.centers), hits=np.arange(grid.size))
    with xarray.open_dataset(tmp_path / "m.nc", engine="netcdf4") as dataset:
        assert_dataset_right(grid, dataset)
        assert dataset.speed.dims == tuple("xyz"[: grid.ndim][::-1])
        assert dataset[dataset.x.bounds].values.tolist() == [[0, 1], [1, 3], [3, 7], [7, 8]]


def test_a_map_follows_the_cf_conventions(tmp_path):
    grid = SphericalGrid([10, 0, -10], [100, 110, 120, 130], mask=[[1, 1, 0], [1, 1, 1]])
    xinv.write_model(tmp_path / "m.NC", grid, speed=xinv.invert(np.eye(5), np.arange(5.0), damp=0))
    with netCDF4.Dataset(tmp_path / "m.NC") as file:
        assert (file.Conventions, file["lat"].units, file["lon"].units) == ("CF-1.8", "degrees_north", "degrees_east")
        assert (file["speed"].dimensions, file["lat"][:].tolist()) == (("lat", "lon"), [5, -5])
        assert file["speed"][:].round(6).tolist() == [[0, 1, None], [2, 3, 4]]
    assert list(grid.to_xarray().coords) == ["lat", "lon"]


@each_grid
def test_vtk(grid, tmp_path):
    xinv.write_model(tmp_path / "m.vtk", grid, first=truth(grid.centers), second=truth(grid.centers))
    mesh = meshio.read(tmp_path / "m.vtk")
    centres = mesh.points[mesh.cells[0].data].mean(axis=1)[:, : grid.ndim]
    for name in ("first", "second"):
        assert_right(grid, centres, mesh.cell_data[name][0].ravel())


@pytest.mark.parametrize(
    ("name", "fields", "message"),
    [
        ("m.tif", {"a": [1, 2]}, "path must end in one of .csv, .nc, .vtk"),
        ("m.nc", {}, "nothing to write"),
        ("m.nc", {"a": [1, 2, 3]}, r"a must have shape \(2,\)"),
        ("m.nc", {"x": [1, 2]}, "x names an axis"),
        ("m.nc", {"x_bnds": [1, 2]}, "names the edges"),
        ("m.vtk", {"p speed": [1, 2]}, "a field's name"),
    ],
)
def test_a_refusal_leaves_the_old_file(tmp_path, name, fields, message):
    (tmp_path / name).write_text("older")
    with pytest.raises(ValueError, match=message):
        xinv.write_model(tmp_path / name, Grid([0, 1, 3]), **fields)
    assert [path.read_text() for path in tmp_path.iterdir()] == ["older"]


def test_a_fit_replaces_only_a_fit(tmp_path):
    fit = xinv.invert([[1.0]], [2.0], damp=0)
    with pytest.raises(ValueError, match=r"must end in \.npz.*xinv\.write_model"):
        fit.save(tmp_path / "m.vtk")
    np.savez(tmp_path / "G.npz", G=np.eye(2))
    (tmp_path / "picks").write_text("a,b\n1,2\n")
    for name in ("G.npz", "picks"):
        before = (tmp_path / name).read_bytes()
        with pytest.raises(ValueError, match="other than a saved fit"):
            fit.save(tmp_path / name)
        assert (tmp_path / name).read_bytes() == before
    for _ in range(2):
        fit.save(tmp_path / "fit.npz")


@pytest.mark.parametrize(("vertical", "positive"), [("elevation", "up"), ("depth", "down"), ("", None)])
def test_a_section_has_the_axes_of_its_survey(tmp_path, vertical, positive):
    ends = np.array([[[0.0, 1]], [[8, 5]]])
    grid = Survey(*ends, np.ones(1), None, ("x", "z"), length_unit="m", vertical=vertical).grid(2)
    xinv.write_model(tmp_path / "m.nc", grid, slowness=np.ones(grid.size), units={"slowness": "s/m"})
    with netCDF4.Dataset(tmp_path / "m.nc") as file:
        assert (file["slowness"].dimensions, file["slowness"].units, file["x"].units) == (("z", "x"), "s/m", "m")
        assert getattr(file["z"], "positive", None) == positive
        assert not hasattr(file["x"], "actual_range")
    assert xinv.plot.model(grid, np.ones(grid.size)).yaxis_inverted() == (vertical == "depth")


def test_a_grid_for_gmt_is_even_and_its_x_ascends(tmp_path):
    grid = Grid([4, 2, 0], [0, 1, 3], axes=("x", "z"))
    xinv.write_model(tmp_path / "m.grd", grid, speed=[[1, 2], [3, 4]])
    with netCDF4.Dataset(tmp_path / "m.grd") as file:
        assert (file["x"][:].tolist(), file["z"][:].tolist()) == ([1, 3], [0.5, 1.5, 2.5])
        assert file["speed"][:].tolist() == [[3, 1], [4, 2], [4, 2]]
        assert set(file.variables) == {"z", "x", "speed"}


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: Grid([0, 1], [0, 1], axes=("x", "x")), "2 different names"),
        (lambda: Grid([0, 1], axes=["depth"]), "each of axes"),
        (lambda: Grid([0, 1], [0, 1], vertical="depth"), "name them with axes="),
        (lambda: Grid(*[np.arange(10**5)] * 2), "beyond the limit"),
        (lambda: xinv.priors.total_variation((10**5, 10**5)), "beyond the limit"),
    ],
)
def test_a_grid_that_makes_no_sense(make, message):
    with pytest.raises(ValueError, match=message):
        make()
