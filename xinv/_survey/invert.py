"""`invert_survey`."""

import re
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import contextmanager, nullcontext
from dataclasses import replace
from pathlib import Path
from typing import Any

from xinv._appraisal.probing import LEAST_BUDGET
from xinv._core import interruption
from xinv._core.checks import real_number, whole_number
from xinv._core.ranks import ranks_of
from xinv._core.result import warn_caller
from xinv._inversion.arguments import Arguments, checked_options
from xinv._inversion.fit import Notice
from xinv._io.doubts import checked_accept
from xinv._survey.appraisal import appraised
from xinv._survey.bent import fit_bent
from xinv._survey.fit import SurveyFit
from xinv._survey.inputs import load_matrix, load_survey, with_adaptive_cells
from xinv._survey.request import Reading, Request, is_path
from xinv._survey.straight import fit_straight, prepared

_HITS = 10
_KEYWORDS = {"lower": "bounds", "upper": "bounds", "no_store": "store", "column": "columns"}
"""For the options of the command whose keyword has another name."""


def invert_survey(
    survey: Any,
    d: Any = None,
    *,
    sigma: Any = None,
    rays: str | None = None,
    grid: Any = None,
    cell: float | None = None,
    mask: Any = None,
    adaptive: bool = False,
    hits: int | None = None,
    store: bool | None = None,
    smooth: str | None = None,
    shrink: float = 0.0,
    roughness: Any = None,
    reference: Any = None,
    damp: float | str | None = None,
    source_terms: bool = False,
    receiver_terms: bool = False,
    term_std: float | None = None,
    errors: bool = True,
    budget: int | None = None,
    checkerboard: int | None = None,
    keep_repeats: bool = False,
    columns: Mapping[str, str | int] | None = None,
    sources: Any = None,
    receivers: Any = None,
    phase: str | None = None,
    no_pick: float | Iterable[float] = (),
    delays: bool = False,
    time_unit: str | None = None,
    vertical: str | None = None,
    accept: str | Iterable[str] = (),
    comm: Any = None,
    on_fit: Callable[[SurveyFit], Any] | None = None,
    **options: Any,
) -> SurveyFit:
    """Do what ``xinv invert`` does: choose a grid, trace the rays, fit the data, and find the errors.

    Each keyword is the command's option of the same name, and has the same default.

    Parameters
    ----------
    survey : Survey, path or table
        A survey, or what `read_survey` reads. With `d`, it is a matrix on the host, or its file.
    d : array or path, optional
        The data that go with a matrix.
    sigma : float, array, str or path, optional
        The errors, in place of the table's and in the unit of what was measured. Text such as "2%" or "0.001+3%" is
        relative. An array or a file has a value for each row of the table.
    rays : {"straight", "bent"}, optional
        By default they bend for a ``.sgt`` file. Sensors that lie along one surface must say.
    grid : Grid, Mesh or sequence, optional
        The cells, or ``(first, last, cells)`` for each axis. By default it holds every ray. A mesh goes with a matrix.
    cell : float, optional
        The side of the default grid's cells.
    mask : array or path, optional
        True for the cells to keep, or a table of their indices.
    adaptive : bool, default False
        Merge the cells until each has enough rays, by `~xinv.tomography.adaptive_mesh`. The fit's grid is then a mesh.
    hits : int, default 10
        How many are enough.
    store : bool, optional
        Whether to store the rays' matrix. By default it is stored if it takes under a third of the free memory.
    smooth : {"first", "second", "neighbors", "none"}, optional
        The differences to penalise. By default they are the first, and without a grid none.
    shrink : float, default 0
        Also pull towards the reference, with this weight.
    roughness : matrix or path, optional
        A matrix to penalise, in place of `smooth`.
    reference : float, array or path, optional
        The model to smooth about. By default it is the constant that fits best, or for bent rays a gradient.
    damp : float or str, optional
        As for `invert`. By default it is "evidence", and for bent rays "chi2".
    source_terms, receiver_terms : bool, default False
        Also find a delay for each source, or for each receiver.
    term_std : float, optional
        Their usual size. By default it comes from the data.
    errors : bool, default True
        Find the posterior standard deviation and the resolution.
    budget : int, optional
        Estimate each of those within this many products.
    checkerboard : int, optional
        Test the survey with squares of this many cells a side.
    keep_repeats : bool, default False
        Count a pick that repeats another exactly as a further measurement.
    columns, sources, receivers, phase, no_pick, delays, time_unit, vertical, accept : optional
        As for `read_survey`. Of these, a survey that has been read takes only `delays`.
    comm : mpi4py communicator, optional
        Share straight rays among its ranks. All make the same call, and get the same fit.
    on_fit : callable, optional
        It is given the fit as soon as there is a model, and before the errors, which can take longer.
    **options
        Other keywords of `invert`, such as ``prior``, ``misfit``, ``bounds``, ``device`` and ``progress``. The prior
        may be a function of the grid.

    Returns
    -------
    Fit
        It prints as the command's summary, and `write_report` makes its page. It has these further attributes:

        - ``survey``, ``grid``, ``G``, ``d``, ``sigma`` and ``reference``, as they were used, and bent ``paths``;
        - ``velocity`` and ``hits`` for each cell, and ``posterior_std`` and ``resolution``, each an `Estimate` or None;
        - ``terms``, with the ``labels``, ``points`` and ``posterior_std`` at each end, for the ``corrections``;
        - ``checkerboard``, with its ``pattern``, what is ``recovered``, and a ``verdict``;
        - ``warnings``, and a ``flaw`` if the slowness is negative where rays cross, in which case it is not converged;
        - ``write_model(path)`` and ``write_terms(path)``, which write the command's tables.

    Examples
    --------
    >>> import xinv
    >>> wells = xinv.problems.crosswell()
    >>> survey = xinv.tomography.Survey(wells.sources, wells.receivers, wells.d, None, ("x", "z"))
    >>> fit = xinv.invert_survey(survey, sigma=wells.sigma)
    >>> fit.converged, fit.velocity.shape == fit.posterior_std.value.shape == (fit.grid.size,)
    (True, True)
    """
    said: list[str] = []

    def tell(notice: Notice) -> None:
        if notice.text not in said:
            said.append(notice.text)
            warn_caller(notice.text, notice.category)

    ranks = None if comm is None else ranks_of(comm)
    options = checked_options(options, "invert_survey", settled=("strategy", "check_jacobian"))
    request = Request(
        reading=Reading(
            columns, sources, receivers, phase, no_pick, bool(delays), time_unit, vertical, checked_accept(accept)
        ),
        keep_repeats=bool(keep_repeats),
        rays=rays,
        grid=grid,
        cell=cell,
        mask=mask,
        hits=whole_number(_HITS if hits is None else hits, "hits", least=1) if adaptive else None,
        store=None if store is None else bool(store),
        smooth=smooth,
        shrink=real_number(shrink, "shrink"),
        roughness=roughness,
        ends_with_terms=("source",) * bool(source_terms) + ("receiver",) * bool(receiver_terms),
        term_std=None if term_std is None else real_number(term_std, "term_std"),
        errors=bool(errors),
        budget=None if budget is None else whole_number(budget, "budget", least=LEAST_BUDGET),
        checkerboard=None if checkerboard is None else whole_number(checkerboard, "checkerboard", least=1),
        arguments=Arguments(sigma=sigma, reference=reference, damp=damp, **options),
        ranks=ranks if ranks and ranks.size > 1 else None,
        tell=tell,
    )
    name = " and ".join(Path(given).name for given in (survey, d) if is_path(given))
    with _naming_keywords(), ranks.together() if ranks else nullcontext(), interruption.agreed_by(request.on_any_rank):
        if hits is not None and not adaptive:
            raise ValueError("--hits needs --adaptive")
        _check(request, has_matrix=d is not None, on_fit=on_fit)
        with interruption.at_once():
            inputs = load_survey(survey, request) if d is None else load_matrix(survey, d, request)
            inputs = with_adaptive_cells(inputs, request) if request.hits else inputs
            G = None if inputs.G is None else prepared(inputs, request)
        said[:0] = inputs.picks.table.notes if inputs.picks else ()
        fit = fit_bent(inputs, request) if G is None else fit_straight(G, inputs, request)
        fit = replace(fit, name=name, warnings=tuple(said))
        if on_fit is not None:
            on_fit(fit)
        request.say(fit.flaw)
        if not interruption.due():
            with interruption.at_once():
                fit = appraised(fit, G, request)
    return replace(fit, warnings=tuple(said))


def _check(request: Request, *, has_matrix: bool, on_fit: Any) -> None:
    """Refuse what cannot go together, before any file is read."""
    if request.cell is not None and (request.grid is not None or has_matrix):
        raise ValueError("--cell sizes the grid about a survey's rays, so it cannot go with --grid or with a matrix")
    if request.hits and request.store is False:
        raise ValueError("--adaptive needs the rays' matrix, so it cannot go with --no-store")
    if request.term_std is not None and not request.ends_with_terms:
        raise ValueError("--term-std needs --source-terms or --receiver-terms")
    if request.term_std == 0:
        raise ValueError("--term-std must be positive")
    if on_fit is not None and not callable(on_fit):
        raise TypeError(f"on_fit must be callable, not {type(on_fit).__name__}")


@contextmanager
def _naming_keywords() -> Iterator[None]:
    """Messages serve the command too, and spell the options as it does. A traceback also shows their keywords."""
    try:
        yield
    except ValueError as error:
        for option in dict.fromkeys(re.findall(r"(?<!\S)--([a-z][a-z-]+)", str(error))):
            keyword = option.replace("-", "_")
            error.add_note(f"In invert_survey, --{option} is {_KEYWORDS.get(keyword, keyword)}=.")
        raise
