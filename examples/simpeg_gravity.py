"""
Gravity on a SimPEG octree, with error bars
===========================================

SimPEG makes the mesh and the sensitivities. xinv chooses the damping, fits the data, and finds the errors, of each cell
and of the whole excess mass.
"""

import discretize
import matplotlib.pyplot as plt
import numpy as np
from simpeg import maps
from simpeg.potential_fields import gravity

import xinv

tree = discretize.TreeMesh([[(50, 32)], [(50, 32)], [(50, 32)]], origin="CCC", diagonal_balance=True)
tree.refine_box([[-400, -400, -400]], [[400, 400, 0]], -1)
is_ground = tree.cell_centers[:, 2] < 0
places = np.stack(np.meshgrid(*[np.linspace(-380, 380, 14)] * 2, [10.0]), axis=-1).reshape(-1, 3)
survey = gravity.Survey(gravity.SourceField([gravity.Point(places, "gz")]))
densities = maps.IdentityMap(nP=int(is_ground.sum()))
G = gravity.Simulation3DIntegral(tree, survey=survey, rhoMap=densities, active_cells=is_ground).G.astype(float)

mesh = xinv.asmesh(tree, active=is_ground)
truth = 0.4 * np.exp(-np.sum((mesh.centers - [50, 0, -170]) ** 2, axis=1) / 110**2)
d = np.random.default_rng(0).normal(G @ truth, 0.003)

# The data see deep cells less, so without these weights the mass would be put at the surface.
by_depth = (100 / (50 - mesh.centers[:, 2])) ** 1.5
fit = xinv.invert(G, d, sigma=0.003, prior=xinv.priors.smoothness(mesh, damping=0.2, cell_weights=by_depth))
print(fit)
megatonnes = mesh.volumes[None, :] / 1e6
error = xinv.posterior_std(fit, of=megatonnes).value[0]
print(f"Excess mass: {(megatonnes @ fit.model)[0]:.1f} ± {error:.1f} Mt, and truly {(megatonnes @ truth)[0]:.1f}")

figure, axes = plt.subplots(3, 1, figsize=(6, 8), layout="compressed")
xinv.plot.model(mesh, truth, label="true density (g/cm³)", at=0, ax=axes[0])
xinv.plot.model(mesh, fit, label="density (g/cm³)", at=0, ax=axes[1])
xinv.plot.errors(mesh, xinv.posterior_std(fit), at=0, ax=axes[2])
plt.show()
