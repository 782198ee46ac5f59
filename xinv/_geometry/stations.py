"""Which rays share a source, or a receiver."""

from typing import NamedTuple

import numpy as np

from xinv._core.protocols import HostArray


class Stations(NamedTuple):
    """The distinct ends, in the order in which they first appear."""

    first_rays: HostArray
    of_ray: HostArray
    are_named: bool
    """Whether labels tell them apart, or only places."""


def stations_of(points: HostArray, labels: HostArray | None) -> Stations:
    """The stations at one end of the rays."""
    names = labels if labels is not None and (labels != "").all() else None
    _, first_rays, owners = np.unique(points if names is None else names, True, True, axis=0)
    order = np.argsort(first_rays)
    return Stations(first_rays[order], np.argsort(order)[owners.ravel()], names is not None)
