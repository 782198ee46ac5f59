"""
X-rays, smooth or sharp
=======================

A smoothness prior blurs the edges of a body. A penalty on the sum of the jumps keeps them.
"""

import matplotlib.pyplot as plt

import xinv

problem = xinv.problems.xray(angles=15, photons=1e4)
data = {"G": problem.G, "d": problem.d, "sigma": problem.sigma}
models = {
    "Truth": problem.model,
    "Smooth": xinv.invert(**data, prior=xinv.priors.smoothness(problem.grid)),
    "Few jumps": xinv.invert_sparse(**data, transform="differences", grid=problem.grid),
}

figure, axes = plt.subplots(1, 3, figsize=(11, 3.2), layout="compressed")
for ax, (title, model) in zip(axes, models.items(), strict=True):
    xinv.plot.model(problem.grid, model, label="absorption", vmin=0, vmax=2.5, ax=ax).set_title(title)
plt.show()
