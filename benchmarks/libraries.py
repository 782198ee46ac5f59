"""Matrix-free solves on PyTorch and JAX, batches of small systems, and the cost of a gradient."""

from functools import partial

import numpy as np

import xinv
from benchmarks.measure import side_by_side, table, versus
from benchmarks.problems import matrix, right_hand_side

_RTOL = 1e-8


def _diffusion(xp, side):
    """One implicit step on a periodic square."""

    def apply(x):
        image = x.reshape(side, side)
        neighbours = sum(xp.roll(image, shift, axis) for axis in (0, 1) for shift in (1, -1))
        return (4.01 * image - neighbours).reshape(-1)

    return apply, xp.asarray(np.random.default_rng(0).standard_normal(side * side))


def _hand_written(apply, b):
    x, r, p, square = b.new_zeros(b.shape), b, b, b @ b
    enough = _RTOL**2 * square
    while square > enough:
        q = apply(p)
        length = square / (p @ q)
        x, r = x + length * p, r - length * q
        square, before = r @ r, square
        p = r + square / before * p
    return x


def _row(case, ours, peer, name):
    seconds = side_by_side({"ours": lambda: np.asarray(ours()), "peer": lambda: np.asarray(peer())}, 5)
    assert np.allclose(ours(), peer(), atol=1e-5)
    times = {key: versus(seconds[key], seconds["ours"]) for key in seconds}
    return {"Case": case, "xinv": times["ours"].split()[0], "Peer": name, "Its time": times["peer"]}


def matrix_free():
    import jax
    import torch

    jax.config.update("jax_enable_x64", True)
    theirs, rows = partial(jax.scipy.sparse.linalg.cg, tol=_RTOL), []
    for side in (300, 1000):
        apply, b = _diffusion(torch, side)
        ours = partial(lambda apply, b: xinv.cg(xinv.FunctionOperator((len(b),) * 2, apply), b).x, apply, b)
        rows.append(_row(f"PyTorch, {side}²", ours, partial(_hand_written, apply, b), "A hand-written loop"))
        apply, b = _diffusion(jax.numpy, side)
        ours, peer = partial(ours.func, apply, b), partial(lambda apply, b: theirs(apply, b)[0], apply)
        rows.append(_row(f"JAX, {side}²", ours, partial(peer, b), "JAX's cg"))
        rows.append(_row(f"JAX, {side}²", ours, partial(jax.jit(peer), b), "JAX's cg under jit"))
        both = (partial(jax.jit(solve), b) for solve in (partial(ours.func, apply), peer))
        rows.append(_row(f"JAX, {side}², under jit", *both, "JAX's cg under jit"))
    roots = np.random.default_rng(0).standard_normal((200, 32, 32))
    batch = jax.numpy.asarray(roots @ roots.mT + 8 * np.eye(32)), jax.numpy.asarray(roots[:, 0])
    solvers = (lambda A, b: xinv.cg(A, b).x), (lambda A, b: theirs(A, b)[0])
    both = (partial(jax.jit(jax.vmap(solve)), *batch) for solve in solvers)
    rows.append(_row("200 systems of 32, under jit and vmap", *both, "JAX's cg"))
    table("Milliseconds for CG to 1e-8", rows)


def gradient():
    import torch

    A = matrix("rays2d")
    b, operator = torch.asarray(right_hand_side(A)).requires_grad_(), xinv.asoperator(A)
    damp = torch.tensor(100.0, dtype=b.dtype, requires_grad=True)
    work = {
        "The solve": lambda: xinv.lsqr(operator, b.detach(), damp=100).x,
        "With its gradient in b and damp": lambda: xinv.lsqr(operator, b, damp=damp).x.square().sum().backward(),
    }
    seconds = side_by_side(work)
    rows = [{"Call": name, "Time": versus(taken, seconds["The solve"])} for name, taken in seconds.items()]
    table("Milliseconds for LSQR on rays2d, on PyTorch", rows)
