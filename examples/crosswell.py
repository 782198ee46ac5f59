"""
A cross-well survey, and how far to trust it
============================================

The smoothest model that fits the travel times, its standard deviation, and what it makes of a checkerboard. Rays
that run across resolve depth better than distance. The standard deviation holds for a truth as smooth as the prior
expects; at these two peaks the bias of the smoothing is far larger.
"""

import matplotlib.pyplot as plt

import xinv

problem = xinv.problems.crosswell(cells=24, noise=0.003)
grid, names = problem.grid, ("x (m)", "depth (m)")
fit = xinv.invert(problem.G, problem.d, sigma=problem.sigma, prior=xinv.priors.smoothness(grid), reference=0.5)
print(fit)
squares = xinv.recover(fit, 0.5 + 0.05 * xinv.tomography.checkerboard(grid, 8))

figure, axes = plt.subplots(1, 4, figsize=(12.5, 3.3), layout="compressed")
scale = {"label": "slowness (ms/m)", "names": names, "vmin": 0.42, "vmax": 0.6}
xinv.plot.model(grid, problem.model, ax=axes[0], **scale).set_title("Truth")
xinv.plot.model(grid, fit, ax=axes[1], **scale).set_title("Fit")
xinv.plot.errors(grid, xinv.posterior_std(fit), label="ms/m", names=names, ax=axes[2]).set_title("Standard deviation")
xinv.plot.model(grid, squares, ax=axes[3], **scale).set_title("Checkerboard")
plt.show()
