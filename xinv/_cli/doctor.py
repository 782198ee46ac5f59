"""``xinv doctor``."""

import os
import platform
import sys
from importlib.metadata import distributions

import click
import numpy as np
import scipy.sparse

from xinv._cli.common import report
from xinv._core.threads import get_num_threads
from xinv._selftest.kernels import verdicts
from xinv._solvers.lsqr import lsqr
from xinv_cuda import devices

_PACKAGES = ("xinv", "numpy", "scipy", "numba", "llvmlite", "array-api-compat", "cupy", "torch", "jax", "pylops")


@click.command(epilog="Exit codes: 0 all checks passed, with or without a GPU; 1 a check failed.")
def doctor() -> None:
    """Report versions, threads and devices, and check every GPU kernel and library call against the CPU.

    The report holds no names or paths of yours, and can be pasted into a bug report.
    """
    installed = {(package.name or "").lower().replace("_", "-"): package.version for package in distributions()}
    names = sorted(name for name in installed if name in _PACKAGES or name.startswith(("xinv-", "cupy-")))
    report(
        {
            "system": f"{platform.system()} {platform.release()}, {platform.machine()}",
            "python": platform.python_version(),
            **{name: installed[name] for name in names},
            "threads": f"{get_num_threads()}, of {os.cpu_count()} CPUs",
        }
    )
    passed = _check_cpu()
    if reason := devices.obstacle():
        click.echo(f"GPU: none in use: {reason}")
    else:
        passed &= _check_gpus()
    click.echo("All checks passed." if passed else "Some checks FAILED.")
    sys.exit(0 if passed else 1)


def _check_cpu() -> bool:
    A = scipy.sparse.random_array((3000, 300), density=0.05, format="csr", rng=0)
    error = np.abs(lsqr(A, A @ np.ones(300)).x - 1).max()
    click.echo(f"CPU: {'ok' if error < 1e-6 else 'FAILED'}, with an error of {error:.1e} in a test solve")
    return bool(error < 1e-6)


def _check_gpus() -> bool:
    from cupy.cuda import nvrtc, runtime

    from xinv_cuda.backend import CudaBackend

    compiler = ".".join(map(str, nvrtc.getVersion()))
    click.echo(f"CUDA: driver {runtime.driverGetVersion()}, runtime {runtime.runtimeGetVersion()}, NVRTC {compiler}")
    passed = True
    for device in range(runtime.getDeviceCount()):
        click.echo(f"GPU {device}: {devices.describe(device)}")
        for name, verdict in verdicts(CudaBackend(device)):
            click.echo(f"  {name}: {verdict}")
            passed &= verdict == "ok"
    return passed
