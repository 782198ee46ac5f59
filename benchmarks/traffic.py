"""The memory traffic of the GPU's sparse products, counted on the software device. These are counts, not times."""

from collections import Counter
from unittest import mock

import numpy as np

from benchmarks.problems import laplacian, survey
from xinv.tomography import ray_matrix, ray_operator

SURVEYS = {"30,000 rays, 200x200 cells": (30_000, 200, 2), "60,000 rays, 64x64x64 cells": (60_000, 64, 3)}
MATRICES = {
    **{name: lambda size=size: ray_matrix(*survey(*size)) for name, size in SURVEYS.items()},
    "7-point stencil, 70x70x70": lambda: laplacian(70, 3),
}
MULTIPROCESSORS = 132  # As on an H100. The software device has only a few, so that its launches are quick.
COUNTERS = "footprint", "block_footprint", "sectors", "requests"


@mock.patch("xinv_cuda.launcher.multiprocessors", mock.Mock(return_value=MULTIPROCESSORS))
def traffic(softgpu, matrix, operator=None):
    """For ``y = A x - y`` in float64: each counter for an entry, as the mean of both directions.

    Also the threads of the launch that does most, and its busiest block's counts over the mean, in the worse direction.
    Given a ray operator that equals the matrix, the counts are of that.
    """
    from xinv_cuda.backend import CudaBackend

    backend, totals, launches = CudaBackend(0), Counter(), []
    ops = backend.ops(np.dtype(float), 1)
    bind = operator._bind if operator else backend.sparse(matrix, "tuned").bind
    for transpose, oriented in ((False, matrix), (True, matrix.T)):
        y, x = (np.random.default_rng(0).standard_normal(size) for size in oriented.shape)
        product, result = bind(ops, transpose=transpose, conjugate=False), ops.vector(y, len(y))
        with ops.tracing(1.0) as operations:
            product(1.0, ops.vector(x, len(x)), -1.0, result)
        counts = []
        for operation in operations:
            with softgpu.options(traffic=True, deferred=False), softgpu.counters() as counted:
                for action in operation.build(*(part for a in operation.coefficients for part in (None, float(a)))):
                    action()
            counts.append(counted)
            totals.update({name: getattr(counted, name) / (2 * matrix.nnz) for name in COUNTERS})
        np.testing.assert_allclose(result.get(), oriented @ x - y, rtol=0, atol=1e-10)
        launches.append(max(counts, key=lambda counted: counted.sectors))
    return dict(totals) | {
        "threads": min(launch.threads for launch in launches),
        "busiest, requests": max(launch.busiest_requests * launch.blocks / launch.requests for launch in launches),
        "busiest, sectors": max(launch.busiest_sectors * launch.blocks / launch.sectors for launch in launches),
    }


if __name__ == "__main__":
    import softgpu

    from benchmarks.measure import figure, table

    rows = [
        {"Matrix": name} | {key: figure(value) for key, value in traffic(softgpu, build()).items()}
        for name, build in MATRICES.items()
    ]
    for name, size in SURVEYS.items():
        counts = traffic(softgpu, MATRICES[name](), ray_operator(*survey(*size)))
        rows.append({"Matrix": f"{name}, by ray_operator"} | {key: figure(value) for key, value in counts.items()})
    table("For each entry in a float64 product, counted on the software device", rows)
