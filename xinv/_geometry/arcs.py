"""Great circles between points given by latitude and longitude."""

from typing import Any

import numpy as np

from xinv._core.checks import host_reals
from xinv._core.protocols import HostArray


class Arcs:
    """Great-circle arcs, ``start cos t + tangent sin t`` for t up to the angle. A major one goes the long way round."""

    def __init__(self, starts: HostArray, ends: HostArray, major: HostArray | None = None) -> None:
        self.starts, self.ends = np.broadcast_arrays(_unit_vectors(starts), _unit_vectors(ends))
        # The chord keeps its digits where the ends are close.
        normals = np.cross(self.starts, self.ends - self.starts)
        sines = np.linalg.norm(normals, axis=1)
        self.angles = np.arctan2(sines, np.sum(self.starts * self.ends, axis=1))
        self.tangents = np.cross(normals, self.starts) / np.where(sines > 0, sines, 1)[:, None]
        if major is not None:
            self.angles = np.where(major, 2 * np.pi - self.angles, self.angles)
            self.tangents[major] *= -1

    def places(self, arcs: HostArray, t: HostArray) -> tuple[HostArray, HostArray]:
        """The latitude and longitude at angles along the arcs of these indices."""
        x, y, z = np.moveaxis(
            self.starts[arcs] * np.cos(t)[..., None] + self.tangents[arcs] * np.sin(t)[..., None], -1, 0
        )
        return np.degrees(np.arctan2(z, np.hypot(x, y))), np.degrees(np.arctan2(y, x))

    def heights(self) -> tuple[HostArray, HostArray, HostArray, HostArray]:
        """Along an arc, z is ``reach cos(t - phase)``. Returns those two, and the least and greatest z."""
        reach, phase = (
            np.hypot(self.starts[:, 2], self.tangents[:, 2]),
            np.arctan2(self.tangents[:, 2], self.starts[:, 2]),
        )
        low = np.where((phase + np.pi) % (2 * np.pi) <= self.angles, -reach, np.minimum(self.starts, self.ends)[:, 2])
        high = np.where(phase % (2 * np.pi) <= self.angles, reach, np.maximum(self.starts, self.ends)[:, 2])
        return reach, phase, low, high


def distances(starts: HostArray, ends: HostArray, radius: float | None, major: HostArray | None = None) -> HostArray:
    """Along great circles on a sphere of this radius, or without one along straight lines."""
    return np.linalg.norm(ends - starts, axis=1) if radius is None else radius * Arcs(starts, ends, major).angles


def checked_major(major: Any, count: int) -> HostArray:
    """A caller's choice of the long way round, for each of so many rays."""
    values = host_reals(False if major is None else major, "major")
    if values.shape not in ((), (count,)) or not np.isin(values, (0, 1)).all():
        raise ValueError(f"major must be True or False, for all the rays or for each of the {count}")
    return np.broadcast_to(values, count).astype(bool)


def _unit_vectors(points: HostArray) -> HostArray:
    latitudes, longitudes = np.radians(points).T
    return np.stack(
        [np.cos(latitudes) * np.cos(longitudes), np.cos(latitudes) * np.sin(longitudes), np.sin(latitudes)], 1
    )
