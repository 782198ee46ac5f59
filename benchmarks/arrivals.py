"""First arrivals in 3-D, beside fast marching: ``python -m benchmarks.arrivals``.

There are 2,400 rays from 40 stations through 14 x 14 x 12 cells of 5 x 5 x 2 km, in flat layers, whose first arrivals
have a closed form. The peer gives times alone, and no Jacobian.
"""

from concurrent.futures import ProcessPoolExecutor
from functools import partial

import numpy as np
import scipy.interpolate

from benchmarks.measure import figure, side_by_side, table
from xinv.tomography import Grid, first_arrivals

GRID = Grid(np.linspace(0, 70, 15), np.linspace(0, 70, 15), np.linspace(0, 24, 13))
LAYERS = 1 / (4 + 0.12 * np.arange(1, 24, 2))


def survey():
    generator = np.random.default_rng(0)
    stations = np.column_stack([generator.uniform(2, 68, (40, 2)), np.zeros(40)])
    return generator.uniform([8, 8, 2], [62, 62, 20], (60, 3)), stations


def in_layers(event, station):
    """The direct wave is the greatest of ``p x + tau(p)``, and a head wave has the p of its layer."""
    tops, offset = GRID.edges[2][:-1], np.hypot(*(event - station)[:2])
    above = (event[2] - tops).clip(0, 2)

    def legs(p, thicknesses):
        vertical = np.sqrt(np.maximum(LAYERS**2 - np.square(p), 1e-300))
        return vertical @ thicknesses, (p / vertical) @ thicknesses

    p = LAYERS[above > 0].min() * np.sin(np.linspace(0, np.pi / 2, 2000))
    times = [np.max(p * offset + legs(p[:, None], above)[0])]
    for layer in np.flatnonzero(tops >= event[2]):
        delay, reach = legs(LAYERS[layer], 4.0 * (tops < tops[layer]) - above)
        times += [LAYERS[layer] * offset + delay] * bool(reach <= offset)
    return min(times)


def marched(spacing, events, station):
    """Second-order fast marching, from a sphere about the station within which the time is known."""
    import skfmm

    axes = [np.arange(spacing / 2, edges[-1], spacing) for edges in GRID.edges]
    distances = np.sqrt(sum((along - at) ** 2 for along, at in zip(np.ix_(*axes), station, strict=True)))
    speeds = np.broadcast_to(1 / LAYERS[(axes[2] // 2).astype(int)], distances.shape).copy()
    times = skfmm.travel_time(distances - 1.9, speeds, spacing)
    times = 1.9 * LAYERS[0] + np.sign(distances - 1.9) * times
    return scipy.interpolate.RegularGridInterpolator(axes, times)(events)


def beside_fast_marching():
    events, stations = survey()
    exact = np.array([in_layers(event, station) for station in stations for event in events])
    ends = np.tile(events, (len(stations), 1)), np.repeat(stations, len(events), axis=0)
    found = {}

    def ours():
        found["xinv"] = first_arrivals(GRID, np.broadcast_to(LAYERS, GRID.shape), *ends)[0]

    def peer(name, spacing):
        with ProcessPoolExecutor() as pool:
            found[name] = np.concatenate(list(pool.map(partial(marched, spacing, events), stations)))

    ours()
    peers = {f"scikit-fmm, nodes {spacing} km apart": spacing for spacing in (1.0, 0.5)}
    seconds = side_by_side({"xinv": ours} | {name: partial(peer, name, h) for name, h in peers.items()}, 1)
    rows = [
        {
            "Tracer": name,
            "Seconds": figure(seconds[name]),
            "Largest error": f"{np.abs(times / exact - 1).max():.4%}",
            "Mean error": f"{np.abs(times / exact - 1).mean():.4%}",
        }
        for name, times in found.items()
    ]
    table("2,400 first arrivals in flat layers, on all cores", rows)


if __name__ == "__main__":
    beside_fast_marching()
