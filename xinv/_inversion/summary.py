"""The facts about a fit that only its printed summary needs, and that summary."""

import math
from dataclasses import dataclass
from typing import Any


@dataclass(frozen=True, kw_only=True)
class Summary:
    """It is saved with the fit."""

    objective: str
    """In words."""
    damping: str
    """A sentence on how the fit was regularised."""
    used: int
    rejected: int
    """The numbers of data, on all ranks."""
    origin_of_errors: str = "stated"
    """Whether the errors were "stated", "assumed" or "scaled"."""
    remark: str = ""
    """A sentence on how they were, unless they were stated."""
    has_deviance: bool = False
    """Whether that takes the place of chi-square."""
    rule_failure: str | None = None

    @property
    def regularisation(self) -> str:
        """The line on the damping and the errors."""
        return f"{self.damping} {self.remark}".strip()

    def lines(self, fit: Any, noise: float | None) -> list[str]:
        """The summary of a fit, for a methods section."""
        lines = [
            f"{self.used} data, {math.prod(fit.model.shape)} parameters: {self.objective}.",
            self.regularisation,
            " ".join(self._on_the_misfit(fit.chi2, noise)),
        ]
        if fit.chi2_by_group:
            lines.append(f"By group: {', '.join(f'{name} {value:.6g}' for name, value in fit.chi2_by_group.items())}.")
        if fit.group_weights:
            factors = (f"{name} {weight**-0.5:.3g}" for name, weight in fit.group_weights.items())
            lines.append(f"Estimated factors on the errors: {', '.join(factors)}.")
        if fit.corrections:
            lines.append(f"Corrections: {', '.join(f'{c.shape[0]} {name}' for name, c in fit.corrections.items())}.")
        if self.rejected:
            lines.append(f"{self.rejected} further data were rejected as outliers.")
        return [*lines, f"Status: {fit.status}, after {fit.products} products."]

    def _on_the_misfit(self, chi2: float | None, noise: float | None) -> list[str]:
        if chi2 is None:
            misfit = "No errors were stated."
            on_noise = "The residuals suggest {:.3g}."
        elif self.has_deviance:
            misfit = f"Deviance {_rounded(chi2)}."
            on_noise = "The counts scatter {:.3g} times as much as Poisson's law says."
        else:
            misfit = f"Chi-square {_rounded(chi2)} (reduced {chi2 / self.used:.3g})."
            origin = "stated" if self.origin_of_errors == "scaled" else self.origin_of_errors  # Chi-square is in those.
            on_noise = f"The residuals suggest {{:.3g}} times the {origin} errors."
        return [misfit] if noise is None else [misfit, on_noise.format(noise)]


def _rounded(chi2: float) -> str:
    """To four digits, or to whole numbers where that is more, as chi-square scatters by more than one."""
    return f"{chi2:.0f}" if 1e4 <= chi2 < 1e9 else f"{chi2:.4g}"


def earlier_summary(sentences: Any, counts: Any, rule_failure: str | None, origin_of_errors: str = "stated") -> Summary:
    """The summary from the parts that every release has stored. Up to 0.2, only its words told of a deviance."""
    objective, damping = sentences
    used, rejected = counts
    return Summary(
        objective=objective,
        damping=damping,
        used=used,
        rejected=rejected,
        origin_of_errors=origin_of_errors,
        has_deviance="Poisson misfit" in objective,
        rule_failure=rule_failure,
    )
