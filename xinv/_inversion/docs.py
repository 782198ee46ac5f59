"""The parts of their docstrings that the inversions share."""

from xinv._core.docs import filled_from

inversion_docstring = filled_from(
    system="""\
G : matrix or operator
    Anything that `asoperator` takes.
d : array of shape (m,)
    The data.""",
    sigma="""\
sigma : float or array of shape (m,), optional
    The standard deviation of each datum.""",
    reference="""\
reference : float or array of shape (n,), default 0
    The model to which the prior pulls.""",
    running="""\
rtol : float, optional
    The relative tolerance: by default 1e-8 for input in double precision, and 1e-5 in single.
maxiter : int, default 10,000
    The most steps in any one run.
seed : int, default 0
    Seeds the random probes.
device : {"cpu", "cuda", "auto"}, optional
    Where to run. By default that is where the arrays live.
progress : bool, default False
    Show a counter of the products.""",
    returns="""\
Returns
-------
Fit

Warns
-----
ConvergenceWarning
    If the model does not converge, or the rule has no answer. The message says what to try.""",
)
