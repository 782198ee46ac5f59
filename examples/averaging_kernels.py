"""
Backus-Gilbert kernels
======================

What a vertical seismic profile can say about one depth: a narrow average with a large error, or the reverse.
"""

import matplotlib.pyplot as plt
import numpy as np

import xinv

problem, weights = xinv.problems.vsp(), np.geomspace(0.1, 300, 16)
trade = xinv.appraisal.backus_gilbert(problem.G, problem.grid, 60, weights, sigma=problem.sigma)

figure, (left, right) = plt.subplots(1, 2, figsize=(9, 3.6), layout="constrained")
left.semilogy(trade.spread, np.sqrt(trade.variance), ".-", color="0.35")
left.set(xlabel="spread (km)", ylabel="standard deviation (s/km)")
for chosen in (2, 8, 13):
    left.plot(trade.spread[chosen], np.sqrt(trade.variance[chosen]), "o")
    xinv.plot.model(problem.grid, trade.kernel[chosen], names=["depth (km)"], label="kernel", ax=right)
plt.show()
