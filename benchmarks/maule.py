"""The gravity survey of Laguna del Maule on an octree, under SimPEG's own regularisation."""

import contextlib
import io
import logging
import warnings

import numpy as np
import scipy.interpolate
import scipy.sparse

import xinv
from benchmarks.problems import DATA


class Survey:
    """The sensitivities are computed here, for both sides alike."""

    def __init__(self):
        import discretize
        from simpeg import maps
        from simpeg.potential_fields import gravity

        table = np.loadtxt(DATA / "maule" / "LdM_grav_obs.grv", skiprows=1)
        places, self.d, self.sigma = table[:, :3], -table[:, 3], table[:, 4]
        self.mesh = discretize.utils.mesh_builder_xyz(
            places,
            [250, 250, 125],
            [[4000, 4000], [4000, 4000], [0, 0]],
            depth_core=6000,
            mesh_type="tree",
            tree_diagonal_balance=True,
        )
        self.mesh.refine_surface(places, padding_cells_by_level=[[3, 3, 5], [2, 2, 4], [2, 2, 2]])
        ground = scipy.interpolate.NearestNDInterpolator(places[:, :2], places[:, 2])
        self.active = self.mesh.cell_centers[:, 2] + self.mesh.h_gridded[:, 2] / 2 < ground(
            self.mesh.cell_centers[:, :2]
        )
        survey = gravity.Survey(gravity.SourceField([gravity.Point(places, "gz")]))
        identity = maps.IdentityMap(nP=int(self.active.sum()))
        self.simulation = gravity.Simulation3DIntegral(
            self.mesh, survey=survey, rhoMap=identity, active_cells=self.active
        )
        self.G = self.simulation.G
        weights = np.linalg.norm(self.G / self.sigma[:, None], axis=0) / self.mesh.cell_volumes[self.active]
        self._weights = weights / weights.max()

    def _regularisation(self):
        from simpeg import regularization

        reference = np.zeros(self.G.shape[1])
        return regularization.WeightedLeastSquares(
            self.mesh, active_cells=self.active, reference_model=reference, weights={"sensitivity": self._weights}
        )

    def by_xinv(self):
        prior = self._regularisation()
        zeros = np.zeros(self.G.shape[1])
        terms = zip(prior.multipliers, prior.objfcts, strict=True)
        L = scipy.sparse.vstack([factor**0.5 * term.W @ term.f_m_deriv(zeros) for factor, term in terms if factor])
        return xinv.invert(self.G, self.d, sigma=self.sigma, prior=xinv.priors.roughness(L), damp="chi2")

    def by_simpeg(self):
        """Its usual recipe: halve the weight of the prior after each inexact step, until the data are fitted."""
        from simpeg import data, data_misfit, directives, inverse_problem, inversion, optimization

        logging.disable(logging.WARNING)
        with contextlib.redirect_stdout(io.StringIO()), warnings.catch_warnings(action="ignore"):
            observed = data.Data(self.simulation.survey, self.d, standard_deviation=self.sigma)
            misfit = data_misfit.L2DataMisfit(observed, self.simulation)
            minimiser = optimization.InexactGaussNewton(maxIter=40, cg_maxiter=20, cg_rtol=1e-3)
            steps = [
                directives.BetaEstimate_ByEig(beta0_ratio=1, random_seed=0),
                directives.BetaSchedule(coolingFactor=2, coolingRate=1),
                directives.UpdatePreconditioner(),
                directives.TargetMisfit(),
            ]
            problem = inverse_problem.BaseInvProblem(misfit, self._regularisation(), minimiser)
            return inversion.BaseInversion(problem, steps).run(np.zeros(self.G.shape[1]))
