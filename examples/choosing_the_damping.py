"""
Choosing the damping
====================

Shaw's problem is severely ill-posed. Past the first few singular values the data hold only noise, and the rules for the
damping all cut near there.
"""

import matplotlib.pyplot as plt

import xinv

problem = xinv.problems.shaw()
diagnosis = xinv.appraisal.diagnose(problem.G, problem.d, sigma=problem.sigma)
fit = xinv.invert(problem.G, problem.d, sigma=problem.sigma, damp="lcurve")
print(diagnosis)

figure, axes = plt.subplots(1, 3, figsize=(12, 3.8), layout="constrained")
xinv.plot.picard(diagnosis, ax=axes[0])
xinv.plot.tradeoff(fit, rules=True, ax=axes[1])
angles = problem.grid.centers[:, 0]
axes[2].fill_between(angles, *xinv.appraisal.confidence_interval(fit), color="0.9", label="95% interval")
axes[2].plot(angles, problem.model, "k--", label="truth")
xinv.plot.model(problem.grid, fit, names=["angle"], label="intensity", ax=axes[2]).legend()
plt.show()
