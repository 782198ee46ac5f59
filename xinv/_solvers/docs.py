"""The parts of their docstrings that the solvers share."""

from xinv._core.docs import filled_from

_PARTS = {
    "system": """\
A : matrix or operator
    Anything that `asoperator` takes.
b : array of shape (m,) or (m, k)
    The right-hand side. Several columns are solved together, and stop separately.""",
    "damp": """\
damp : float, default 0
    The weight of ``|x|`` in the objective.""",
    "stopping": """\
x0 : array, optional
    A starting guess, of the shape of the solution. It never changes the problem.
rtol : float, optional
    The relative tolerance: by default 1e-8 in double precision; in single, 1e-5 for least squares and 1e-4 for
    square systems. ``rtol=0`` with `maxiter` asks for a fixed number of steps, and does not warn.
atol : float, default 0
    Also stop when ``|b - A x| <= atol``.
maxiter : int, default 10,000
    The most steps to take.""",
    "M": """\
M : matrix or operator, optional
    A preconditioner. For a square system it approximates the inverse of ``A``, and is Hermitian positive definite.
    For least squares it is a right preconditioner, ``x = M y``. It does not change the stopping rule.""",
    "relaxation": """\
omega : float or "auto"
    The relaxation factor, between 0 and 2. "auto" estimates the best one, at about the cost of a rough CG solve.
sweep : {"forward", "backward", "symmetric"}
    The direction. A symmetric step is a forward sweep and then a backward one, both with `omega`.
ordering : {"natural", "colored"}
    "natural" gives the textbook's iterates on every back end. "colored" takes the rows in groups that do not depend
    on each other, and so runs in parallel.
M : None
    Not used: the method takes its preconditioner from the entries of ``A``, which must be known.""",
    "row_action": """\
omega : float, default 1
    The relaxation factor, between 0 and 2.
bounds : (lower, upper), optional
    Each is None, a number, or an array of shape (n,). ``x`` is projected onto them after every sweep.""",
    "running": """\
callback : callable, optional
    Called with a `StepInfo` after each step. A true return stops the run.
device : {"cpu", "cuda", "auto"}, optional
    Where to run. By default that is where the arrays live.
progress : bool, default False
    Show a progress counter.""",
    "returns": """\
Returns
-------
Result
    The solution, and whether its recomputed residual meets the tolerance.

Raises
------
ValueError, TypeError
    For bad input, before the first step.

Warns
-----
ConvergenceWarning
    If the run ends without converging.""",
}


solver_docstring = filled_from(**_PARTS)
