"""A delay for each source or receiver, found along with the model."""

from dataclasses import dataclass

import numpy as np
import scipy.sparse

from xinv._core.protocols import HostArray
from xinv._geometry.stations import stations_of
from xinv.tomography import Survey

_LEAST_STD = 1e-6  # Of the longest time, for data that the reference fits exactly.


@dataclass(frozen=True, kw_only=True)
class Terms:
    """The stations at one end of the rays."""

    name: str
    """That of their terms among the fit's corrections."""
    labels: list[str]
    points: HostArray
    of_ray: HostArray
    """The index of each ray's station."""
    std: float
    """The standard deviation of the terms' prior."""
    posterior_std: HostArray | None = None

    @property
    def rays(self) -> HostArray:
        """How many each station has."""
        return np.bincount(self.of_ray)

    def matrix(self, lengths: HostArray) -> scipy.sparse.csr_array:
        """From the terms to data that are times over these lengths."""
        return scipy.sparse.csr_array((1 / lengths, self.of_ray, np.arange(len(lengths) + 1)))


def terms_at(end: str, survey: Survey, name: str, std: float | None, delays: HostArray) -> Terms:
    """Those of the "source" or the "receiver". Without a ``std``, it is the size of the stations' mean ``delays``."""
    points = getattr(survey, f"{end}s")
    labels = getattr(survey, f"{end}_labels")
    stations = stations_of(points, labels)
    rays = np.bincount(stations.of_ray)
    if rays.max() == 1:
        raise ValueError(f"--{end}-terms would explain all the data, since no two rays share a {end}")
    if std is None:
        std = root_mean_square(np.bincount(stations.of_ray, delays) / rays)
    numbers = [str(number + 1) for number in range(len(rays))]
    return Terms(
        name=name,
        labels=np.asarray(labels)[stations.first_rays].tolist() if stations.are_named else numbers,
        points=points[stations.first_rays],
        of_ray=stations.of_ray,
        std=std or _LEAST_STD * float(np.abs(survey.d).max()),
    )


def root_mean_square(values: HostArray) -> float:
    """The usual size of some values."""
    return float(np.sqrt(np.mean(values**2)))
