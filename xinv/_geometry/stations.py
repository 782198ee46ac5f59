"""Which rays share a source, or a receiver."""

import numpy as np

from xinv._core.protocols import HostArray


def stations_of(points: HostArray, labels: HostArray | None) -> tuple[HostArray, HostArray, bool]:
    """Each station's first ray, in order; each ray's station; and whether labels tell them apart, or only places."""
    named = labels if labels is not None and (labels != "").all() else None
    _, firsts, owners = np.unique(points if named is None else named, True, True, axis=0)
    order = np.argsort(firsts)
    return firsts[order], np.argsort(order)[owners.ravel()], named is not None
