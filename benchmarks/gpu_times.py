"""The sections of the GPU report. Each yields the rows of its table, one by one.

A row's times are in a dict of their own, so that a report from the software device can leave them out.
"""

import warnings
from functools import cache, partial

import numpy as np
import scipy.sparse

import xinv
from benchmarks.krylov import ours, pylopss
from benchmarks.measure import figure, side_by_side
from benchmarks.problems import laplacian, right_hand_side, survey
from benchmarks.routes import differences
from benchmarks.systems import dense_tall, gaussian_kernel
from xinv._selftest.kernels import verdicts
from xinv.tomography import ray_matrix, ray_operator
from xinv_cuda import devices
from xinv_portable.formats import least_seconds, product_seconds

# Rays, cells a side and axes; or a stencil's side. The real ones are several times as large as any card's cache.
SIZES = {"rays2d": (100_000, 256, 2), "rays3d": (200_000, 100, 3), "stencil": (200,)}
TOY_SIZES = {"rays2d": (150, 20, 2), "rays3d": (40, 4, 3), "stencil": (5,)}
_TOLERANCE = {"float64": 1e-12, "single_storage": 1e-6}


def build(name, toy):
    size = (TOY_SIZES if toy else SIZES)[name]
    return laplacian(*size, 3) if name == "stencil" else ray_matrix(*survey(*size))


def repeated(work):
    import cupy

    def repeat(count):
        for _ in range(count):
            work()
        cupy.cuda.get_current_stream().synchronize()

    return repeat


@cache
def bandwidth(toy):
    """Bytes a second, by the better of CuPy's copy and its sum, over far more than any cache holds."""
    import cupy

    source, copy = cupy.ones((2, 1 << 10 if toy else 1 << 26))
    copying, summing = (least_seconds(repeated(work)) for work in (partial(cupy.copyto, copy, source), source.sum))
    return source.nbytes * max(2 / copying, 1 / summing)


def attempt(row, work):
    """One contender's failure must not cost the others."""
    try:
        return row | work()
    except ImportError as error:
        return row | {"Status": f"skipped, since it is missing: {error}"}
    except Exception as error:
        return row | {"Status": f"FAILED: {type(error).__name__}: {error}"}


def card(toy):
    import cupy
    from cupy.cuda import nvrtc, runtime

    yield {
        "Card": devices.describe(devices.current_backend().device),
        "Driver": runtime.driverGetVersion(),
        "NVRTC": ".".join(map(str, nvrtc.getVersion())),
        "CuPy": cupy.__version__,
        "xinv": xinv.__version__,
        "times": {"GB/s": bandwidth(toy) / 1e9},
    }


def kernels(toy):
    for name, verdict in verdicts(devices.current_backend()):
        yield {"Check": name, "Status": verdict}


def products(name, toy):
    """Every format in both directions. The first is the one that xinv picks."""
    import cupy

    A, backend = build(name, toy), devices.current_backend()
    ops, stored = backend.ops(np.dtype(float), 1), backend.sparse(A, "timed" if toy else "tuned")
    single = backend.sparse(A.astype(np.float32), "tuned")

    def measured(shape, seconds, result, matrix_bytes, precision="float64"):
        error = np.linalg.norm(result.get() - expected) / np.linalg.norm(expected)
        # The least that a product can move is the matrix and x once, and y there and back.
        share = (matrix_bytes + 8 * (2 * shape[0] + shape[1])) / seconds / bandwidth(toy)
        status = "ok" if error <= _TOLERANCE[precision] else f"FAILED: an error of {error:.1e}"
        times = {"ms": 1e3 * seconds, "% of bandwidth": 100 * share}
        return {"Bytes an entry": figure(matrix_bytes / A.nnz), "Status": status, "times": times}

    def by_format(form, shape, precision="float64"):
        result = form.bind(ops, False)(1.0, x, 0.0, ops.zeros(shape[0]))[0]
        return measured(shape, product_seconds(ops, form, shape), result, form.nbytes, precision)

    def by_cupyx(transpose):
        matrix = _on_device(A).T if transpose else _on_device(A)
        size = matrix.data.nbytes + matrix.indices.nbytes + matrix.indptr.nbytes
        return measured(matrix.shape, least_seconds(repeated(lambda: matrix @ x)), matrix @ x, size)

    def missing_cusparse():
        import xinv_cuda.cusparse  # noqa: F401

        raise MemoryError("there is no room for cuSPARSE's copy")

    for transpose, oriented in ((False, A), (True, A.T)):
        x = cupy.asarray(right_hand_side(oriented.T))
        expected, shape, rows = oriented @ x.get(), oriented.shape, {}
        for form in stored.candidates(transpose):
            label = form.name if form.name == "cuSPARSE" else f"xinv, {form.name}" + " (default)" * (not rows)
            rows[label] = attempt({}, partial(by_format, form, shape))
        if "cuSPARSE" not in rows:
            rows["cuSPARSE"] = attempt({}, missing_cusparse)
        rounded = partial(by_format, next(single.candidates(transpose)), shape, "single_storage")
        rows |= {"cupyx": attempt({}, partial(by_cupyx, transpose)), "xinv, single_storage": attempt({}, rounded)}
        peer = rows["cuSPARSE"].get("times", {}).get("ms")
        for label, row in rows.items():
            if peer and "times" in row:
                row["times"]["Speed over cuSPARSE"] = peer / row["times"]["ms"]
            yield {"Matrix": name, "Product": "A.T y" if transpose else "A x", "By": label} | row


def _on_device(A):
    from cupyx.scipy.sparse import csr_matrix

    return csr_matrix(scipy.sparse.csr_matrix(A))


def solvers_for(A, *, square):
    """For each contender, a function that prepares one. That takes some steps, and waits for the answer."""
    import cupy

    b, on_device = cupy.asarray(right_hand_side(A)), cache(partial(_on_device, A))
    operator = cache(lambda cusparse: xinv.asoperator(A, device="cuda", cusparse=cusparse))

    def by_cupyx(steps):
        from cupyx.scipy.sparse import linalg

        if square:
            return linalg.cg(on_device(), b, rtol=0, maxiter=steps)[0]
        return linalg.lsmr(on_device(), b, atol=0, btol=0, conlim=0, maxiter=steps)[0]

    def prepared(solve):
        solve(2)
        return lambda steps: float(solve(steps)[0])

    solvers = {}
    for method in ("cg",) if square else ("lsqr", "cgls", "lsmr"):
        for label, cusparse in ((f"xinv {method}", False), (f"xinv {method}, cuSPARSE", True)):
            solvers[label] = lambda steps, method=method, cusparse=cusparse: ours(method, operator(cusparse), b, steps)
    solvers[f"cupyx {'cg' if square else 'lsmr'}"] = by_cupyx
    for method in () if square else ("cgls", "lsqr"):
        solvers[f"PyLops {method}"] = lambda steps, method=method: pylopss(method, on_device(), b, steps)
    return {label: partial(prepared, solve) for label, solve in solvers.items()}


def solvers(name, toy):
    steps, ready, rows = 3 if toy else 100, {}, {}
    for label, prepare in solvers_for(build(name, toy), square=name == "stencil").items():
        rows[label] = attempt({"Matrix": name, "Solver": label}, lambda prepare=prepare: {"solve": prepare()})
        if solve := rows[label].pop("solve", None):
            ready[label] = partial(solve, steps)
    yield from _raced(rows, ready, "ms a step", 1e3 / steps, toy)


def other_steps(toy):
    """What the host could hold up: GMRES beside cupyx's, total variation, and solves of one step."""
    import cupy

    A, steps = laplacian(5 if toy else 50, 3), 3 if toy else 120
    on_device, b = cache(partial(_on_device, A)), cupy.asarray(right_hand_side(A))
    operator = xinv.asoperator(A, device="cuda")

    def by_cupyx():
        from cupyx.scipy.sparse.linalg import gmres

        return gmres(on_device(), b, rtol=0, restart=min(30, steps), maxiter=steps)[0]

    grid, *ends = survey(*(TOY_SIZES["rays2d"] if toy else (20_000, 128, 2)))
    G, prior = xinv.asoperator(ray_matrix(grid, *ends), device="cuda"), xinv.priors.total_variation(grid)
    d = G @ cupy.asarray(np.sin(7 * grid.centers[:, 0] / grid.shape[0]) > 0, float)

    def total_variation():
        with warnings.catch_warnings(action="ignore", category=xinv.ConvergenceWarning):
            return xinv.invert(G, d, prior=prior, bounds=(0, 1), damp=1, rtol=1e-12, maxiter=steps).model

    races = [
        (steps, {"xinv gmres": lambda: xinv.gmres(operator, b, rtol=0, maxiter=steps).x, "cupyx gmres": by_cupyx}),
        (steps, {"Total variation with bounds, set-up included": total_variation}),
        (
            1,
            {
                "cg of one step, with the graph of the last": lambda: ours("cg", operator, b, 1),
                "cg of one step, traced anew": lambda: ours("cg", 1.0 * operator, b, 1),
            },
        ),
    ]
    for count, calls in races:
        waited = {label: lambda call=call: float(call()[0]) for label, call in calls.items()}
        rows = {label: attempt({"Call": label}, lambda call=call: {"x": call()}) for label, call in waited.items()}
        ready = {label: waited[label] for label, row in rows.items() if row.pop("x", None) is not None}
        yield from _raced(rows, ready, "ms a step", 1e3 / count, toy)


def answers(toy):
    """From a matrix that is on the device already. The host's answer also checks it."""
    import cupy

    stencil, tall = laplacian(6 if toy else 100, 3), dense_tall(*((80, 6) if toy else (40_000, 500)))
    cases = {
        "A stencil in 3-D": (xinv.solve, stencil, right_hand_side(stencil), _on_device),
        "A Gaussian kernel": (xinv.solve, *gaussian_kernel(40 if toy else 5000)[:2], cupy.asarray),
        "Dense least squares": (xinv.lstsq, tall.A, tall.b, cupy.asarray),
    }
    for name, (call, A, b, upload) in cases.items():
        calls = {"GPU": partial(call, upload(A), cupy.asarray(b)), "CPU": partial(call, A, b)}
        expected = calls["CPU"]().x

        def checked(solve, expected=expected):
            result = solve()
            error = np.linalg.norm(cupy.asnumpy(result.x) - expected) / np.linalg.norm(expected)
            return {"Method": result.method} | ({} if error < 1e-4 else {"Status": f"FAILED: an error of {error:.1e}"})

        rows = {
            label: attempt({"Matrix": name, "On": label}, partial(checked, solve)) for label, solve in calls.items()
        }
        yield from _raced(rows, {label: calls[label] for label in rows if "Status" not in rows[label]}, "s", 1, toy)


def rays(toy):
    """LSQR with the ray operator, and with the stored matrix, which also checks its answer."""
    import cupy

    for name in ("rays2d", "rays3d"):
        geometry, steps = survey(*(TOY_SIZES if toy else SIZES)[name]), 3 if toy else 100
        operators = {
            "ray_operator": ray_operator(*geometry, device="cuda"),
            "The stored matrix": xinv.asoperator(ray_matrix(*geometry), device="cuda"),
        }
        b = cupy.asarray(right_hand_side(operators["ray_operator"]))
        found, expected = (ours("lsqr", G, b, 3).get() for G in operators.values())
        if not (error := np.linalg.norm(found - expected) / np.linalg.norm(expected)) < 1e-10:
            yield {"Matrix": name, "By": "ray_operator", "Status": f"FAILED: an error of {error:.1e}"}
            continue
        ready = {
            label: lambda G=G, b=b, steps=steps: float(ours("lsqr", G, b, steps)[0]) for label, G in operators.items()
        }
        yield from _raced(
            {label: {"Matrix": name, "By": label} for label in ready}, ready, "ms a step", 1e3 / steps, toy
        )


def inversion(toy):
    """From G on the device to a smooth model, set-up included. The peer is handed the stacked matrix."""
    import cupy

    grid, *ends = survey(*(TOY_SIZES if toy else SIZES)["rays2d"])
    G = ray_matrix(grid, *ends)
    exact = G @ np.prod(np.sin(7 * grid.centers / grid.shape), axis=1)
    sigma = 0.05 * exact.std()
    d = exact + sigma * right_hand_side(G)
    on_device, data = cache(partial(_on_device, G)), cupy.asarray(d)

    def invert(damp, **storage):
        operator = xinv.asoperator(on_device(), **storage)
        fit = xinv.invert(operator, data, sigma=sigma, prior=xinv.priors.smoothness(grid), damp=damp)
        assert fit.converged, fit.message
        return fit.model.get()

    reference = xinv.invert(G, d, sigma=sigma, prior=xinv.priors.smoothness(grid), damp="chi2")
    stacked = cache(lambda: _on_device(scipy.sparse.vstack([G / sigma, reference.damp * differences(grid)])))

    def by_cupyx():
        from cupyx.scipy.sparse.linalg import lsmr

        b = cupy.concatenate([data / sigma, cupy.zeros(stacked().shape[0] - len(d))])
        return lsmr(stacked(), b, atol=1e-8, btol=1e-8, maxiter=5000)[0].get()

    calls = {
        "invert at a given damping": partial(invert, reference.damp),
        "The same, by cuSPARSE": partial(invert, reference.damp, cusparse=True),
        "cupyx lsmr on the stacked system": by_cupyx,
        'invert, "chi2"': partial(invert, "chi2"),
    }

    def checked(call):
        error = np.linalg.norm(call() - reference.model) / np.linalg.norm(reference.model)
        return {"From the CPU's model": f"{error:.0e}"} | ({} if error < 1e-3 else {"Status": "FAILED: it differs"})

    rows = {label: attempt({"Call": label}, partial(checked, call)) for label, call in calls.items()}
    yield from _raced(rows, {label: calls[label] for label in rows if "Status" not in rows[label]}, "s", 1, toy)


def _raced(rows, ready, unit, scale, toy):
    seconds = side_by_side(ready, 1 if toy else 3)
    for label, row in rows.items():
        if label in seconds:
            ratio = seconds[label] / next(iter(seconds.values()))
            row |= {"Status": "ok", "times": {unit: scale * seconds[label], "Time over the first": ratio}}
        yield row
