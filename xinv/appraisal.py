"""More ways to judge a fit, beside `xinv.resolution`, `xinv.posterior_std` and `xinv.noise_std`."""

from xinv._appraisal.backus_gilbert import backus_gilbert
from xinv._appraisal.diagnosis import Diagnosis, diagnose
from xinv._appraisal.diagonals import confidence_interval, data_resolution
from xinv._appraisal.sampling import sample_prior
from xinv._appraisal.vectors import (
    average,
    bias,
    correlation,
    covariance_column,
    resolution_column,
    resolution_row,
    truncation_tradeoff,
)

__all__ = [
    "Diagnosis",
    "average",
    "backus_gilbert",
    "bias",
    "confidence_interval",
    "correlation",
    "covariance_column",
    "data_resolution",
    "diagnose",
    "resolution_column",
    "resolution_row",
    "sample_prior",
    "truncation_tradeoff",
]
