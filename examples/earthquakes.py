"""
Earthquakes and the ground together
===================================

Arrival times give the P and S slownesses, the hypocentres, the origin times and a delay for each station in one fit.
The errors of each then allow for all the others. Lengths are in km, and times in s.
"""

import matplotlib.pyplot as plt
import numpy as np
from scipy import sparse

import xinv
from xinv import priors
from xinv.tomography import Grid, first_arrivals

generator = np.random.default_rng(0)
grid = Grid(np.linspace(0, 48, 7), np.linspace(0, 48, 7), np.linspace(0, 20, 6), vertical="depth", length_unit="km")
stations = np.column_stack([generator.uniform(1, 47, (16, 2)), np.zeros(16)])
catalogue = generator.uniform([10, 10, 6], [38, 38, 14], (30, 3))
event, station = np.indices((len(catalogue), len(stations))).reshape(2, -1)
of_event, of_station = (sparse.eye_array(index.max() + 1, format="csr")[index] for index in (event, station))

# What is known beforehand: a layered model, a rough catalogue, and how far each may be wrong.
layered = -np.log(5 + 0.06 * grid.centers[:, 2])
ground = priors.exponential_covariance(grid, length=[25, 25, 10], sigma=0.02) @ np.eye(grid.size)
known = {
    "log P slowness": (layered, ground),
    "log S slowness": (layered + np.log(1.73), ground),
    "hypocentres": (catalogue.ravel(), 1.0**2 * np.eye(catalogue.size)),
    "origin times": (np.zeros(len(catalogue)), 0.5**2 * np.eye(len(catalogue))),
    "station terms": (np.zeros(len(stations)), 0.05**2 * np.eye(len(stations))),
}
prior = priors.blocks({name: (len(mean), priors.covariance(C)) for name, (mean, C) in known.items()})
start = np.concatenate([mean for mean, _ in known.values()])


def trace(model):
    """The times of P and then of S, and their derivatives."""
    *logs, places, origins, delays = np.split(model, np.cumsum([len(mean) for mean, _ in known.values()])[:-1])
    sources = places.reshape(-1, 3).clip(0, [48, 48, 20])[event]
    times, rows = [], []
    for wave, slowness in enumerate(np.exp(logs)):
        travel, G, slopes = first_arrivals(grid, slowness, sources, stations[station], source_gradients=True)
        by_place = sparse.kron(of_event, np.ones((1, 3))).multiply(np.tile(slopes, len(catalogue)))
        times.append(travel + origins[event] + delays[station])
        rows.append([G * slowness if other == wave else None for other in (0, 1)] + [by_place, of_event, of_station])
    return np.concatenate(times), sparse.block_array(rows, format="csr")


truth = np.concatenate([generator.multivariate_normal(mean, C, method="cholesky") for mean, C in known.values()])
sigma = np.repeat([0.04, 0.08], len(event))
picks = generator.normal(trace(truth)[0], sigma)
fit = xinv.invert_nonlinear(
    lambda model: trace(model)[0],
    lambda model: trace(model)[1],
    picks,
    start,
    sigma=sigma,
    prior=prior,
    reference=start,
)
errors = xinv.posterior_std(fit).value
found, true, std = (values[fit.blocks["hypocentres"]].reshape(-1, 3) for values in (fit.model, truth, errors))
print(f"{np.mean(abs(found - true) < 1.96 * std):.0%} of the coordinates lie within their 95% intervals.")

ax = xinv.plot.model(grid, np.exp(-fit.model[fit.blocks["log P slowness"]]), label="P velocity (km/s)")
ax.errorbar(found[:, 0], found[:, 2], 1.96 * std[:, 2], 1.96 * std[:, 0], "w.", label="found")
ax.plot(true[:, 0], true[:, 2], "r.", label="true")
ax.legend()
plt.show()
