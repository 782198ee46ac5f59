"""The keywords that svds and eigsh share."""

from xinv._core.docs import filled_from

spectral_docstring = filled_from(
    keywords="""\
rtol : float, optional
    Each residual norm is brought below this share of its value, or to rounding level. By default it is 1e-8 in double
    precision and 1e-5 in single. A well separated value has about the square of this error.
maxiter : int, optional
    The most Lanczos steps in all: by default 10,000, or ``100 k`` if that is more.
basis_size : int, optional
    The most vectors kept, at least ``2 k + 2``. By default it is ``2 k + 40``. For the smallest values it is
    ``2 k + 100``, or up to 400 where the vectors are short.
seed : int, default 0
    Seeds the start vectors.
device : {"cpu", "cuda", "auto"}, optional
    Where to run. By default that is where ``A`` lives.
like : array, optional
    For a `FunctionOperator`: an array of the library that its functions expect.
progress : bool, default False
    Show a progress counter."""
)
