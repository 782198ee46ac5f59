"""
A CT scan, smooth or sharp
==========================

With few angles, the prior decides what the picture looks like. Smoothness blurs the edges of a body. Total variation
keeps them, and a bound rules out negative absorption. Each fit chooses its own damping.
"""

import matplotlib.pyplot as plt

import xinv

scan = xinv.problems.xray(96, angles=20, photons=1e4)
data = {"G": scan.G, "d": scan.d, "sigma": scan.sigma}
models = {
    "Truth": scan.model,
    "Smoothness": xinv.invert(**data, prior=xinv.priors.smoothness(scan.grid)),
    "Total variation": xinv.invert(**data, prior=xinv.priors.total_variation(scan.grid), bounds=(0, None)),
}

figure, axes = plt.subplots(1, 3, figsize=(11, 3.2), layout="compressed")
for ax, (title, model) in zip(axes, models.items(), strict=True):
    xinv.plot.model(scan.grid, model, label="absorption", vmin=0, vmax=2.5, ax=ax).set_title(title)
plt.show()
