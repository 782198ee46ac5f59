"""Meshes of other libraries, merged cells, and all that takes them in the place of a grid."""

import pickle
from types import SimpleNamespace

import numpy as np
import pytest
import scipy.sparse.csgraph
import scipy.spatial

import xinv
from cases import error, normal
from commands import command
from optional import discretize, meshio, pd
from xinv import priors
from xinv.tomography import (
    Grid,
    SphericalGrid,
    adaptive_mesh,
    checkerboard,
    equal_area_mesh,
    hit_count,
    ray_matrix,
    spike,
)


def gram(prior, size):
    L = prior.penalty_matrix(size) @ np.eye(size)
    return L.T @ L


def energy(prior, model):
    return np.sum((prior.penalty_matrix(len(model)) @ model) ** 2)


def variation(prior, model):
    terms = prior._proximal_terms
    return sum(np.linalg.norm((t.operator @ model).reshape(t.function.parts, -1), axis=0).sum() for t in terms)


def triangles(side, axes=2, seed=0):
    points = np.stack(np.meshgrid(*[np.linspace(0, 1, side)] * axes), -1).reshape(-1, axes)
    is_inner = (points > 0) & (points < 1)
    points = points + is_inner * np.random.default_rng(seed).uniform(-0.25, 0.25, points.shape) / side
    return meshio.Mesh(points, [("triangle" if axes == 2 else "tetra", scipy.spatial.Delaunay(points).simplices)])


def tree(side, axes=2, refines=True):
    other = discretize.TreeMesh([side] * axes, diagonal_balance=False)
    other.refine(-2 if refines else -1, finalize=False)
    other.refine_ball([0.4] * axes, 0.25, -1)
    return other


def even_meshes(edges, mask):
    """The same cells in every way that a mesh can come."""
    widths, origin = [np.diff(along) for along in edges], [along[0] for along in edges]
    tensor = discretize.TensorMesh(widths, origin)
    active = mask.ravel("F")
    yield (mesh := xinv.asmesh(tensor, active=active))
    yield xinv.Mesh(mesh.centers, mesh.volumes, mesh.neighbours[::-1, ::-1], mesh.areas[::-1])
    full = discretize.TreeMesh(widths, origin, diagonal_balance=False)
    full.refine(-1)
    yield xinv.asmesh(full, active=active[tensor.closest_points_index(full.cell_centers)])
    corners = [0, 1, 3, 2, 4, 5, 7, 6][: 2 ** len(edges)]
    cells = [("quad" if len(edges) == 2 else "hexahedron", tensor.cell_nodes[:, corners])]
    yield xinv.asmesh(meshio.Mesh(tensor.nodes, cells), active=np.flatnonzero(active))


@pytest.mark.parametrize("axes", [2, 3])
def test_an_even_mesh_has_the_priors_of_the_grid(axes):
    edges = [5e5 + 30 * np.arange(5.0), 7 * np.arange(5.0), -11 + 2 * np.arange(5.0)][:axes]
    mask = np.ones([4] * axes, bool)
    mask[0, :2] = False
    grid = Grid(*edges, mask=mask)
    options = {"weights": [1, 2, 0.5][:axes], "cell_weights": 1 + normal(grid.size) ** 2}
    model = normal(grid.size, seed=1)
    for mesh in even_meshes(edges, mask):
        order = scipy.spatial.KDTree(grid.centers).query(mesh.centers)[1]
        own = options | {"cell_weights": options["cell_weights"][order]}
        assert mesh.volumes == pytest.approx(grid.volumes[order])
        for kind in ("first", "second", "neighbors"):
            expected = gram(priors.smoothness(grid, kind, damping=0.3, **options), grid.size)[np.ix_(order, order)]
            assert error(gram(priors.smoothness(mesh, kind, damping=0.3, **own), grid.size), expected) < 1e-9
        for isotropic in (True, False):
            expected = variation(priors.total_variation(grid, isotropic=isotropic, **options), model)
            found = variation(priors.total_variation(mesh, isotropic=isotropic, **own), model[order])
            assert found == pytest.approx(expected)
        expected = priors.exponential_covariance(grid, 20.0) @ model
        assert error(priors.exponential_covariance(mesh, 20.0) @ model[order], expected[order]) < 1e-9
        assert error(gram(priors.damping(mesh), grid.size), np.eye(grid.size)) < 1e-9
        assert checkerboard(mesh, 2) == pytest.approx(checkerboard(grid, 2)[order])
        assert spike(mesh, grid.centers[5]) == pytest.approx(spike(grid, grid.centers[5])[order])


def test_an_uneven_tensor_mesh_and_a_globe_have_them_too():
    widths = [np.array([1.0, 3, 2, 5]), np.array([4.0, 1, 1])]
    grid = Grid(*(np.append(0, np.cumsum(along)) for along in widths))
    globe = SphericalGrid(np.linspace(90, -90, 5), np.linspace(0, 360, 7))
    for cells, mesh in ((grid, xinv.asmesh(discretize.TensorMesh(widths))), (globe, xinv.asmesh(globe))):
        model = normal(mesh.size)
        for kind in ("first", "second"):
            expected = energy(priors.smoothness(cells, kind), mesh.basis @ model)
            assert energy(priors.smoothness(mesh, kind), model) == pytest.approx(expected)
        expected = variation(priors.total_variation(cells), mesh.basis @ model)
        assert variation(priors.total_variation(mesh), model) == pytest.approx(expected)


@pytest.mark.parametrize(
    ("make", "side", "axes"), [(triangles, 40, 2), (triangles, 12, 3), (tree, 64, 2), (tree, 32, 3)]
)
def test_a_prior_stands_for_the_same_integral_on_any_mesh(make, side, axes):
    mesh = xinv.asmesh(make(side, axes))
    x, y = mesh.centers.T[:2]
    unit = mesh.volumes.mean() ** (1 / axes)
    assert mesh.volumes.sum() == pytest.approx(1)
    slope = energy(priors.smoothness(mesh, weights=[1, 2, 1][:axes]), 3 * x - 2 * y) * unit ** (axes - 2)
    assert slope == pytest.approx(25, rel=0.01)
    wave = energy(priors.smoothness(mesh), np.cos(np.pi * x) * np.cos(np.pi * y)) * unit ** (axes - 2)
    assert wave == pytest.approx(np.pi**2 / 2, rel=0.05)
    assert energy(priors.smoothness(mesh, "second"), 3 * x - 2 * y) < 1e-6 * energy(
        priors.smoothness(mesh, "second"), x**2
    )
    curved = energy(priors.smoothness(mesh, "second"), x**2 + x * y) * unit ** (axes - 4)
    assert curved == pytest.approx(4, rel=0.05)
    assert variation(priors.total_variation(mesh), 3 * x - 4 * y) * unit ** (axes - 1) == pytest.approx(5, rel=0.1)


@pytest.mark.parametrize("make", [triangles, tree])
def test_a_refined_mesh_converges_to_the_closed_form(make):
    """Smoothing damps a cosine by a factor that is known."""
    errors = []
    for side in (16, 64):
        mesh = xinv.asmesh(make(side))
        wave = np.prod(np.cos(np.pi * mesh.centers * [1, 2]), axis=1)
        fit = xinv.invert(
            xinv.diags(np.ones(mesh.size)), wave, sigma=mesh.volumes**-0.5, prior=priors.smoothness(mesh), damp=0.2
        )
        errors.append(error(fit.model, wave / (1 + 0.04 * 5 * np.pi**2)))
    assert errors[1] < min(errors[0] / 2, 0.01)


def test_a_pygimli_mesh_is_known_by_its_methods():
    other = triangles(4)
    cells = [SimpleNamespace(ids=row.tolist) for row in other.cells[0].data]
    methods = {"cellCount": len(cells), "cells": cells, "dim": 2, "positions": np.pad(other.points, ((0, 0), (0, 1)))}
    mesh = xinv.asmesh(SimpleNamespace(**{name: lambda value=value: value for name, value in methods.items()}))
    assert mesh.centers == pytest.approx(other.points[other.cells[0].data].mean(axis=1))


@pytest.mark.parametrize("kind", ["triangles", "tetrahedra", "octree", "tensor", "centres"])
def test_a_fit_on_a_mesh_is_appraised_drawn_and_written(tmp_path, kind):
    from matplotlib.figure import Figure

    makers = {
        "tetrahedra": lambda: triangles(3, 3),
        "octree": lambda: tree(4, 3),
        "tensor": lambda: discretize.TensorMesh([4, 5]),
    }
    mesh = xinv.asmesh(makers.get(kind, lambda: triangles(5))())
    mesh = xinv.Mesh(mesh.centers, mesh.volumes, mesh.neighbours, mesh.areas) if kind == "centres" else mesh
    mesh = pickle.loads(pickle.dumps(mesh))
    G = abs(normal((30, mesh.size))) * mesh.volumes
    d = G @ mesh.centers[:, 0] + 0.001 * normal(30)
    fit = xinv.invert_survey(G, d, sigma=0.001, grid=mesh, checkerboard=2)
    assert error(fit.model, mesh.centers[:, 0]) < 0.15
    assert xinv.invert(G, d, sigma=0.001, prior=priors.total_variation(mesh), damp=1.0).converged
    assert xinv.appraisal.backus_gilbert(G, mesh, 3, 0.1).kernel.sum() == pytest.approx(1)

    (drawn,) = xinv.plot.model(mesh, fit, vmin=0, ax=Figure().subplots()).collections
    assert set(np.ma.compressed(drawn.get_array())) <= set(fit.model)
    if mesh.outline:
        x, y = np.moveaxis([path.vertices for path in drawn.get_paths()], 2, 0)
        assert abs(np.sum(x[:, :-1] * y[:, 1:] - x[:, 1:] * y[:, :-1], axis=1)).sum() / 2 == pytest.approx(1)
    if kind == "triangles":
        xinv.write_report(tmp_path / "fit.html", fit)
        assert "<img" in (tmp_path / "fit.html").read_text()
        with pytest.raises(ValueError, match=r"\.csv or \.vtu"):
            fit.write_model(tmp_path / "model.nc")

    fit.write_model(tmp_path / "model.vtu")
    stored = meshio.read(tmp_path / "model.vtu")
    centres = stored.points[stored.cells[0].data].mean(axis=1)[:, : mesh.ndim]
    gaps, cells = scipy.spatial.KDTree(mesh.centers).query(centres)
    assert gaps.max() < 1e-12
    assert np.array_equal(stored.cell_data["model"][0], fit.model[cells])


def clustered_rays(kind, count=400):
    generator = np.random.default_rng(0)
    if kind == "sphere":
        grid = SphericalGrid(np.linspace(-90, 90, 19), np.linspace(-180, 180, 37), true_distances=True)
        return grid, generator.normal([20, 170], 20, (2, count, 2)).clip([-89, 0], [89, 359])
    grid = Grid(*[np.linspace(0, 1, 21 if kind == "plane" else 9)] * (2 if kind == "plane" else 3))
    return grid, generator.beta(2, 4, (2, count, grid.ndim))


@pytest.mark.parametrize("kind", ["plane", "volume", "sphere"])
def test_adaptive_cells_have_enough_rays_and_are_in_one_piece(kind):
    grid, ends = clustered_rays(kind)
    G = ray_matrix(grid, *ends)
    mesh = adaptive_mesh(grid, G, hits=12)
    assert hit_count(G @ mesh.basis).min() >= 12
    assert mesh.volumes.sum() == pytest.approx(grid.volumes.sum())
    assert np.mean(np.bincount(mesh.labels)[mesh.labels][hit_count(G) >= 12] == 1) > 0.7
    pairs = xinv.asmesh(grid).neighbours
    pairs = pairs[mesh.labels[pairs[:, 0]] == mesh.labels[pairs[:, 1]]]
    graph = scipy.sparse.coo_array((np.ones(len(pairs)), pairs.T), (grid.size,) * 2)
    assert scipy.sparse.csgraph.connected_components(graph, directed=False)[0] == mesh.size

    truth = 2 + np.cos(3 * (grid.centers[:, 0] - grid.centers[0, 0]) / np.ptp(grid.edges[0]))
    d = G @ truth * (1 + 0.01 * normal(G.shape[0]))
    fit = xinv.invert(G @ mesh.basis, d, sigma=0.01 * d, prior=priors.smoothness(mesh))
    is_covered = hit_count(G) >= 12
    assert error((mesh.basis @ fit.model)[is_covered], truth[is_covered]) < 0.03


def test_blocks_of_equal_area():
    mesh = equal_area_mesh(SphericalGrid(range(-90, 91), range(361)), 1e6)
    assert mesh.size == pytest.approx(510, abs=5)
    assert mesh.volumes == pytest.approx(1e6, rel=0.17)
    assert equal_area_mesh(Grid(range(7), range(7), range(5)), 8).volumes.tolist() == [8] * 18
    with pytest.raises(ValueError, match="size is the area"):
        equal_area_mesh(SphericalGrid(range(3), range(3)), 5)


def test_adaptive_cells_from_the_command_line(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    _, (sources, receivers) = clustered_rays("plane", 200)
    times = 2 * np.linalg.norm(sources - receivers, axis=1) * (1 + 0.01 * normal(200))
    np.savetxt("picks.csv", np.c_[sources, receivers, times], delimiter=",", header="sx,sy,rx,ry,time", comments="")
    result = command(
        "invert", "picks.csv", "--adaptive", "--hits", 15, "--sigma", "1%", "--format", "csv", "--format", "vtu"
    )
    table = pd.read_csv("picks.model.csv")
    assert result.exit_code == 0
    assert f"merged into {len(table)}" in result.output
    assert table.hits.min() >= 15
    assert table.slowness.to_numpy() == pytest.approx(2, rel=0.02)


@pytest.mark.parametrize(
    ("name", "entries"),
    [
        ("arc", ["minor", "Major"]),
        ("Orbit", [1, 2]),
        ("major", [0, 1]),
        ("major_arc", [False, True]),
        ("phase", ["R1", "R2"]),
    ],
)
def test_a_table_states_major_arcs(tmp_path, name, entries):
    columns = {
        "lat1": [10, 10],
        "lon1": [0, 0],
        "lat2": [-20, -20],
        "lon2": [70, 70],
        "velocity": [4, 4],
        name: entries,
    }
    pd.DataFrame(columns).to_csv(tmp_path / "paths.csv", index=False)
    for survey in map(xinv.read_survey, (columns, tmp_path / "paths.csv")):
        grid = survey.grid(10)
        lengths = ray_matrix(grid, survey.sources, survey.receivers, major=survey.major)
        assert survey.major.tolist() == [False, True]
        assert lengths.sum() == pytest.approx(2 * np.pi * 6371)
        assert survey.matrix(grid).sum(axis=1) == pytest.approx(1)
        assert lengths[[1]] @ (abs(grid.centers[:, 1] - 35) < 25) == 0


def test_an_arc_that_is_unclear_is_refused_and_a_distance_is_no_arc():
    columns = {"lat1": [10, 10], "lon1": [0, 0], "lat2": [-20, -20], "lon2": [70, 80], "velocity": [4, 4]}
    assert xinv.read_survey(columns | {"arc": [75.1, 84.2]}).major is None
    for unclear in ({"arc": [0, 1]}, {"phase": ["R1", "R3"]}):
        with pytest.raises(ValueError, match="the arc must be minor or major"):
            xinv.read_survey(columns | unclear)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: xinv.Mesh([[0], [1]], [1, 0], [[0, 1]], [1]), r"volumes\[1\] is 0"),
        (lambda: xinv.Mesh([[0], [1]], [1, 1], [[0, 2]], [1]), r"neighbours\[0\] must be two different cells"),
        (lambda: xinv.Mesh([[0], [1]], [1, 1], [[0, 1], [1, 0]], [1, 1]), r"neighbours\[1\] repeats"),
        (lambda: xinv.asmesh(np.eye(3)), "other must be a tensor"),
        (lambda: xinv.asmesh(Grid(range(4)), active=[True, False]), "active must be True or False for each of the 3"),
        (lambda: adaptive_mesh(Grid(range(4)), np.eye(2)), "G must have a column for each"),
        (lambda: ray_matrix(Grid(range(4)), [[0]], [[2]], major=True), "major needs a SphericalGrid"),
    ],
)
def test_bad_input(call, message):
    with pytest.raises((ValueError, TypeError), match=message):
        call()
