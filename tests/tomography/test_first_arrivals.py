import numpy as np
import pytest
from scipy.optimize import minimize_scalar

import xinv
from optional import given, st
from xinv.tomography import Grid, SphericalGrid, first_arrivals, ray_matrix

EXTENT = 100, 100, 40


def box(axes, is_even=True, cells=25):
    generator = np.random.default_rng(0)
    edges = [np.linspace(0, 100, (cells if axes == 2 else 8) + 1) for _ in range(axes - 1)]
    for along in () if is_even else edges:
        along[1:-1] += generator.uniform(-0.4, 0.4, len(along) - 2) * along[1]
    return Grid(*(along[:: 1 if is_even else -1] for along in edges), np.linspace(0, 40, 11))


def pairs(axes, seed=0):
    sources, receivers = np.random.default_rng(seed).random((2, 40, axes)) * EXTENT[-axes:]
    return np.repeat(sources[:2], 20, axis=0), receivers


@pytest.mark.parametrize("axes", [2, 3])
@pytest.mark.parametrize("is_even", [True, False])
def test_a_uniform_medium_has_straight_rays(axes, is_even):
    grid, ends = box(axes, is_even), pairs(axes)
    times, G = first_arrivals(grid, 2.5, *ends)
    np.testing.assert_allclose(times, 2.5 * np.linalg.norm(ends[0] - ends[1], axis=1), rtol=1e-12)
    np.testing.assert_allclose(G.toarray(), ray_matrix(grid, *ends).toarray(), atol=1e-4)


@pytest.mark.parametrize("axes", [2, 3])
@pytest.mark.parametrize("is_even", [True, False])
@pytest.mark.parametrize("below", [0.2, 0.7])
def test_a_head_wave(axes, is_even, below):
    grid, (sources, receivers) = box(axes, is_even), pairs(axes, 1)
    sources[:, -1] = receivers[:, -1] = 0
    offsets = np.linalg.norm(sources - receivers, axis=1)
    exact = np.minimum(offsets, below * offsets + 16 * np.sqrt(1 - below**2))
    assert (exact < offsets).any()
    slowness = np.where(grid.centers[:, -1] < 8, 1, below)
    times, G = first_arrivals(grid, slowness, sources, receivers)
    np.testing.assert_allclose(times, exact, rtol=1e-7)
    np.testing.assert_array_equal(G @ slowness, times)


def layered_time(levels, slowness, first, second, offset):
    """The least over the layers that a ray may reach of ``max_p (p x + sum h sqrt(s^2 - p^2))``."""

    def crossed(top, bottom):
        return np.abs(np.diff(np.clip(levels, *sorted([top, bottom]))))

    times = []
    for layer, own in enumerate(slowness):
        entry, departure = np.clip([first, second], *levels[layer : layer + 2])
        h = crossed(first, entry) + crossed(entry, departure) + crossed(departure, second)

        def time(p, h=h):
            return p * offset + h @ np.sqrt(np.maximum(slowness**2 - p**2, 0))

        most = slowness[h > 0].min(initial=own)
        best = minimize_scalar(lambda p: -time(p), bounds=(0, most), method="bounded", options={"xatol": 1e-12})
        times.append(max(-best.fun, time(most)))
    return min(times)


@given(st.sampled_from([2, 3]), st.sampled_from([1, 3, 10, 30, 100]), st.integers(0, 2**16), st.booleans())
def test_flat_layers_under_cells_of_any_width(axes, width, seed, is_vertical_first):
    generator = np.random.default_rng(seed)
    levels = np.append(0, np.cumsum(generator.uniform(1, 2, generator.integers(2, 9))))
    speeds = generator.uniform(1, generator.choice([1.3, 2, 6]), len(levels) - 1)
    slowness = 1 / (np.sort(speeds) if seed % 4 else speeds)
    sources = np.tile(generator.uniform(0, 5 * width, axes - 1), (8, 1))
    steps = generator.normal(size=sources.shape) * np.geomspace(0.5, 3 * width, 8)[:, None]
    receivers = np.clip(sources + steps, 0, 5 * width)
    first = generator.choice([0, generator.choice(levels), generator.uniform(0, levels[-1])])
    second = generator.uniform(0, levels[-1], 8) * (generator.random(8) < 0.3)

    order = slice(None, None, -1 if is_vertical_first else 1)
    grid = Grid(*[*[width * np.arange(6)] * (axes - 1), levels][order])
    image = np.broadcast_to(slowness, grid.shape[order]).transpose(range(axes)[order])
    ends = np.c_[sources, np.full(8, first)][:, order], np.c_[receivers, second][:, order]
    offsets = np.linalg.norm(sources - receivers, axis=1)
    exact = [layered_time(levels, slowness, first, *ray) for ray in zip(second, offsets, strict=True)]
    np.testing.assert_allclose(first_arrivals(grid, image, *ends)[0], exact, rtol=1e-4)


def test_it_converges_to_a_linear_gradient():
    (sources, receivers), errors = pairs(2), []
    speeds = (1 + 0.02 * sources[:, 1]) * (1 + 0.02 * receivers[:, 1])
    exact = np.arccosh(1 + 0.02**2 * ((sources - receivers) ** 2).sum(axis=1) / (2 * speeds)) / 0.02
    for cells in (10, 30, 90):
        grid = Grid(np.linspace(0, 100, cells + 1), np.linspace(0, 60, cells + 1))
        times, _ = first_arrivals(grid, 1 / (1 + 0.02 * grid.centers[:, 1]), sources, receivers)
        errors.append(np.abs(times / exact - 1).mean())
    assert errors[2] < errors[1] / 2.5 < errors[0] / 6
    assert errors[2] < 5e-4


@pytest.mark.parametrize("axes", [2, 3])
def test_reciprocity_and_finite_differences(axes):
    grid, (sources, receivers), generator = box(axes, False), pairs(axes), np.random.default_rng(0)
    slowness = np.exp(0.3 * np.sin(grid.centers / 15).sum(axis=1))
    times, G = first_arrivals(grid, slowness, sources, receivers)
    alone = [first_arrivals(grid, slowness, receivers[[ray]], sources[[ray]])[0][0] for ray in range(0, 40, 4)]
    np.testing.assert_allclose(alone, times[::4], rtol=3e-3)
    change = 1e-6 * slowness * generator.random(grid.size)
    np.testing.assert_allclose(
        first_arrivals(grid, slowness + change, sources, receivers)[0] - times, G @ change, rtol=0.01
    )


@pytest.mark.parametrize(("origin", "unit", "slowness"), [(0, 1, 1), (6.1e6, 0.01, 1e-9), (0, 1e-100, 1e120)])
def test_rays_go_round_masked_cells(origin, unit, slowness):
    mask = np.ones((10, 10), bool)
    mask[4:6, :7] = False
    grid = Grid(*[origin + unit * np.arange(11)] * 2, mask=mask)
    ends = origin + unit * np.array([[[1, 3]], [[9, 3]]])
    times, _ = first_arrivals(grid, np.where(mask, slowness, np.nan), *ends)
    assert times / (unit * slowness) == pytest.approx([5 + 2 + 5], rel=1e-6)


def test_a_sensor_above_the_surface_is_joined_to_it():
    grid = Grid(np.arange(21), np.arange(7), mask=np.tile(np.arange(6) < 4, (20, 1)))
    assert first_arrivals(grid, 1, [[2.5, 4.3]], [[17.5, 4.3]])[0] == pytest.approx([14 + 2 * np.hypot(0.5, 0.3)])


def test_a_sensor_close_to_a_quick_cell_stays_in_its_own():
    times, _ = first_arrivals(Grid([0, 1, 2], [0, 1]), [100, 1], [[0.9995, 0.5], [2, 0.5]], [[2, 0.5], [0.99, 0.5]])
    np.testing.assert_allclose(times, [1.05, 2], rtol=1e-8)


def test_ends_at_corners_in_one_cell_or_together():
    ends = np.array([[[0, 0], [1, 1], [0.2, 0.3], [2, 2], [0, 1]], [[2, 2], [1, 1], [0.5, 0.7], [2, 0], [2, 1]]])
    times, _ = first_arrivals(Grid([0, 1, 2], [0, 1, 2]), [1, 1, 1, 1], *ends)
    np.testing.assert_allclose(times, [8**0.5, 0, 0.5, 2, 2], atol=1e-12)
    assert first_arrivals(box(2), 1, np.empty((0, 2)), np.empty((0, 2)))[1].shape == (0, 250)


def test_the_bits_do_not_depend_on_the_threads():
    grid, found = box(2), []
    try:
        for threads in (1, 3):
            xinv.set_num_threads(threads)
            found.append(first_arrivals(grid, 2 + np.sin(np.arange(250)), *pairs(2))[0])
    finally:
        xinv.set_num_threads(None)
    np.testing.assert_array_equal(*found)


@pytest.mark.parametrize("threads", [1, 3])
@pytest.mark.parametrize("axes", [2, 3])
def test_shuffled_and_repeated_picks_of_a_few_shots_match_each_pick_alone(axes, threads):
    grid, generator = Grid(*[np.arange(6)] * axes), np.random.default_rng(0)
    slowness = 2 + np.sin(np.arange(grid.size))
    sources, receivers = (
        generator.uniform(0, 5, (count, axes))[generator.integers(count, size=30)] for count in (2, 9)
    )
    try:
        xinv.set_num_threads(threads)
        times, G = first_arrivals(grid, slowness, sources, receivers)
    finally:
        xinv.set_num_threads(None)
    for pick in range(30):
        time, row = first_arrivals(grid, slowness, sources[[pick]], receivers[[pick]])
        assert times[pick] == time[0]
        np.testing.assert_array_equal(G[[pick]].toarray(), row.toarray())


def test_a_network_that_cannot_fit_is_refused(monkeypatch):
    monkeypatch.setattr("xinv_cpu.machine.free_bytes", lambda: 10**9)
    with pytest.raises(ValueError, match="take larger cells"):
        first_arrivals(Grid(*[np.arange(600)] * 3), 1, [[0] * 3], [[1] * 3])


WALLED = Grid(range(9), range(9), mask=~np.eye(8, dtype=bool))
HOLLOW = Grid(range(9), range(9), mask=np.tile(np.arange(8) < 2, (8, 1)))


@pytest.mark.parametrize(
    ("arguments", "kind", "message"),
    [
        ((box(2), np.where(np.arange(250) == 7, 0, 1), [[1, 1]], [[2, 2]]), ValueError, r"slowness\[7\] is 0"),
        ((box(2), np.where(np.arange(250) == 7, np.nan, 1), [[1, 1]], [[2, 2]]), ValueError, r"slowness\[7\] is nan"),
        ((box(2), np.ones(3), [[1, 1]], [[2, 2]]), ValueError, r"shape \(250,\)"),
        ((box(2), 1, [[1, 1]] * 2, [[2, 2], [2, 50]]), ValueError, r"receivers\[1\] lies outside the grid"),
        ((WALLED, 1, [[6, 1]] * 2, [[7, 2], [1, 6]]), ValueError, r"no path.*sources\[1\] to receivers\[1\]"),
        ((HOLLOW, 1, [[1, 7]], [[2, 1]]), ValueError, r"sources\[0\] lies deep in masked cells"),
        ((Grid([0, 1]), 1, [[0]], [[1]]), TypeError, "two or three"),
        ((SphericalGrid([0, 1], [0, 1]), 1, [[0, 0]], [[1, 1]]), TypeError, "straight axes"),
    ],
)
def test_bad_input(arguments, kind, message):
    with pytest.raises(kind, match=message):
        first_arrivals(*arguments)


@pytest.mark.parametrize("axes", [2, 3])
@pytest.mark.parametrize("is_swapped", [False, True])
def test_the_gradient_in_the_source_is_that_of_differences(axes, is_swapped):
    generator = np.random.default_rng(0)
    grid = Grid(np.linspace(10, 0, 6), *[np.linspace(0, 10, 6)] * (axes - 1))
    slowness = 1 / (3 + 0.2 * grid.centers[:, -1] + 0.05 * grid.centers[:, 0])
    few, many = np.repeat(generator.uniform(1, 9, (2, axes)), 10, axis=0), generator.uniform(1, 9, (20, axes))
    sources, receivers = (many, few) if is_swapped else (few, many)
    slopes = first_arrivals(grid, slowness, sources, receivers, source_gradients=True)[2]
    for axis, step in enumerate(0.01 * np.eye(axes)):
        later, earlier = (first_arrivals(grid, slowness, sources + move, receivers)[0] for move in (step, -step))
        assert np.quantile(abs(slopes[:, axis] - (later - earlier) / 0.02), 0.9) < 0.002


def test_the_last_rays_are_bent_again_only_after_a_small_change(monkeypatch):
    from xinv._geometry.tracer import Tracer

    generator, searches, searched = np.random.default_rng(0), [], Tracer._rays
    grid = Grid(*[np.linspace(0, 10, 11)] * 2)
    ends = generator.uniform(0, 10, (2, 30, 2))
    slowness, change = np.exp(0.2 * generator.standard_normal((2, grid.size)))
    models = [slowness, 2 * slowness * change**0.001, slowness * change]
    expected = [first_arrivals(grid, model, *ends)[0] for model in models]
    monkeypatch.setattr(Tracer, "_rays", lambda *given: searches.append(1) or searched(*given))
    tracer = Tracer(grid, *ends)
    for model, times, count in zip(models, expected, (1, 1, 2), strict=True):
        assert tracer.trace(model).times == pytest.approx(times, rel=1e-3)
        assert len(searches) == count
