"""The Raglan magnetic survey, whose susceptibility must be positive, beside SimPEG."""

import numpy as np

from benchmarks.problems import DATA
from xinv.tomography import Grid

EDGES = 500 + 100 * np.arange(41.0), 39000 + 100 * np.arange(41.0), -1000 + 100 * np.arange(11.0)
FIELD, INCLINATION, DECLINATION = 60000, 83, -32


def readings():
    """The places, the anomalies, and errors that are as large as the published inversion found them."""
    table = np.loadtxt(DATA / "raglan" / "obs.mag", skiprows=3)
    return table[:, :3], table[:, 3], 27**0.5 * table[:, 4]


def simulation(places):
    import discretize
    from simpeg import maps
    from simpeg.potential_fields import magnetics

    mesh = discretize.TensorMesh([np.diff(edges) for edges in EDGES], [edges[0] for edges in EDGES])
    field = magnetics.UniformBackgroundField([magnetics.Point(places, "tmi")], FIELD, INCLINATION, DECLINATION)
    survey = magnetics.Survey(field)
    return magnetics.Simulation3DIntegral(mesh, survey=survey, chiMap=maps.IdentityMap(nP=mesh.n_cells))


def by_simpeg(simulation, d, sigma):
    """Its usual recipe: halve the weight of the prior after each inexact step, until the data are fitted."""
    from simpeg import data, data_misfit, directives, inverse_problem, inversion, optimization, regularization

    mesh = simulation.mesh
    misfit = data_misfit.L2DataMisfit(data.Data(simulation.survey, d, standard_deviation=sigma), simulation)
    depths = ((40 - mesh.cell_centers[:, 2]) / 90) ** -3
    prior = regularization.WeightedLeastSquares(mesh, reference_model=np.zeros(mesh.n_cells), weights={"depth": depths})
    minimiser = optimization.ProjectedGNCG(maxIter=30, lower=0.0, upper=np.inf, cg_maxiter=20, cg_rtol=1e-3)
    steps = [
        directives.BetaEstimate_ByEig(beta0_ratio=1, random_seed=0),
        directives.BetaSchedule(coolingFactor=2, coolingRate=1),
        directives.TargetMisfit(),
    ]
    problem = inverse_problem.BaseInvProblem(misfit, prior, minimiser)
    return inversion.BaseInversion(problem, steps).run(np.full(mesh.n_cells, 1e-4))


def in_c_order(G):
    """SimPEG has x vary fastest."""
    return np.ascontiguousarray(G.reshape(-1, 10, 40, 40).transpose(0, 3, 2, 1).reshape(len(G), -1))


GRID = Grid(*EDGES)
DEPTH_WEIGHTS = ((40 - GRID.centers[:, 2]) / 90) ** -1.5
