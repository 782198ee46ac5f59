"""
A refraction line
=================

First arrivals over a bedrock with a step in it. The inversion is given only the sensors and the times, and makes its
own grid and starting model. Cells that no ray meets are left blank.
"""

import matplotlib.pyplot as plt
import numpy as np

import xinv
from xinv.tomography import Grid, Survey, first_arrivals, hit_count

fine = Grid(np.linspace(0, 120, 121), np.linspace(-30, 0, 61))
x, z = fine.centers.T
truth = np.where(z > np.where(x < 60, -5, -12), 500, 2000)

sensors = np.c_[np.linspace(0, 120, 25), np.zeros(25)]
shots, geophones = np.array([(s, g) for s in range(0, 25, 3) for g in range(25) if s != g]).T
times, _ = first_arrivals(fine, 1 / truth, sensors[shots], sensors[geophones])
times += np.random.default_rng(0).normal(0, 5e-4, len(times))

fit = xinv.invert_first_arrivals(Survey(sensors[shots], sensors[geophones], times, None, ("x", "z")), sigma=5e-4)
velocity, seen = fit.as_velocity(), np.where(hit_count(fit.G) > 0, 1, np.nan)

figure, axes = plt.subplots(3, figsize=(7, 7), layout="compressed")
names = "x (m)", "elevation (m)"
xinv.plot.model(fine, truth, label="true velocity (m/s)", names=names, vmin=300, vmax=2500, ax=axes[0])
xinv.plot.model(fit.grid, seen * velocity.model, label="velocity (m/s)", names=names, vmin=300, vmax=2500, ax=axes[1])
xinv.plot.errors(fit.grid, seen * xinv.posterior_std(velocity).value, label="its error (m/s)", names=names, ax=axes[2])
plt.show()
