"""Back-projection of filtered views, cell by cell."""

from concurrent.futures import ThreadPoolExecutor

import numpy as np

from xinv_cpu.jit import Array, hot, kernel
from xinv_cpu.machine import thread_count
from xinv_portable.backprojection import Views

_TASKS_A_THREAD = 8


def back_project(views: Views, filtered: Array) -> Array:
    """As `xinv_portable.backprojection.back_project`, for NumPy."""
    image = np.zeros((len(views.x), len(views.y), len(views.z)))
    filtered = np.ascontiguousarray(filtered, np.float64)
    threads = thread_count()
    bounds = np.linspace(0, len(image), _TASKS_A_THREAD * threads + 1).astype(int)

    def fill(first: int, last: int) -> None:
        _add_views(views._replace(x=views.x[first:last]), filtered, image[first:last])

    with ThreadPoolExecutor(threads) as pool:
        list(pool.map(fill, bounds[:-1], bounds[1:]))
    return image


@kernel
def _add_views(views: Views, filtered: Array, image: Array) -> None:
    _, y, z, cosines, sines, nearness, first_column, first_row = views
    rows, columns = filtered.shape[1:]
    places = np.empty(len(y), np.uint32)
    shares = np.empty(len(y))
    scales = np.empty(len(y))
    for i, x in enumerate(views.x):
        plane = image[i]
        line = plane.reshape(-1)
        for view in range(len(cosines)):
            cos = cosines[view]
            sin = sines[view]
            for j in range(len(y)):
                scales[j] = 1 / (1 + nearness * (y[j] * cos - x * sin))
                column = min(max((x * cos + y[j] * sin) * scales[j] - first_column, 0.0), columns - 2.0)
                places[j] = np.int32(column)
                shares[j] = column - np.int32(column)
            if rows == 1:
                values = filtered[view, 0]
                for j in range(len(y)):
                    line[j] += scales[j] ** 2 * _between(values, places[j], shares[j])
                continue
            for j in range(len(y)):
                for k in range(len(z)):
                    row = min(max(z[k] * scales[j] - first_row, 0.0), rows - 1.0)
                    below = min(int(row), rows - 2)
                    lower = _between(filtered[view, below], places[j], shares[j])
                    upper = _between(filtered[view, below + 1], places[j], shares[j])
                    plane[j, k] += scales[j] ** 2 * (lower + (row - below) * (upper - lower))


@hot
def _between(values: Array, place: int, share: float) -> float:
    return values[place] + share * (values[place + np.uint32(1)] - values[place])
