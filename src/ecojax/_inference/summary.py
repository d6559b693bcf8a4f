"""A fit in words."""

from typing import TYPE_CHECKING

import numpy as np

from .._support.tables import listing, named, show, table
from .likelihood import Likelihood
from .starts import starts_in_words
from .uncertainty import Uncertainty

if TYPE_CHECKING:
    from .result import Fit

# A larger array prints as one row.
_MOST_ROWS = 16
NO_BETTER_THAN_A_CONSTANT = (
    "The curve does no better than a constant, so the estimates mean little. Plot the fit, and check the columns, the "
    "starts and the units of the values that are not free."
)


def notes_on(likelihood: Likelihood, z: np.ndarray, sure: Uncertainty) -> list[str]:
    """What a fit can say of its uncertainty."""
    unknowns, notes = likelihood.unknowns, []
    for column, groups in likelihood.request["left_out"].items():
        where = f" in {len(groups)} group(s), such as {groups[0]!r}" if likelihood.data.group else ""
        notes.append(f"The zeros of {column!r}{where} are left out, since the model has them whatever its parameters.")
    if not likelihood.has_slopes:
        return [
            *notes,
            f"With {len(unknowns.names):,} unknowns there are no standard errors, bands, profiles or propagate, and "
            "AIC counts every unknown. To see the uncertainty, fit again to resampled data.",
        ]
    if unknowns.penalty.any():
        notes.append(
            f"The penalty leaves {sure.size:.1f} effective parameters of {len(unknowns.names)}, which AIC counts. "
            "Standard errors and bands take it for a prior."
        )
    if unknowns.is_weight.any():
        notes.append(
            "A network's weights mean nothing one by one. The bands of predict and propagate are linear "
            "approximations, to be trusted only where there are data."
        )
    if likelihood.goes_by_gradient:
        notes.append("The search was by L-BFGS, and may have found a local optimum. profile takes one name at a time.")
    if (raised := np.flatnonzero(sure.centre != z)).size:
        sizes = [f"{unknowns.names[k]} = {show(unknowns.values(sure.centre)[k], 3)}" for k in raised]
        notes.append(
            f"The data cannot tell {listing([unknowns.names[k] for k in raised])} from zero. To be safe, standard "
            f"errors and bands are those at {listing(sizes)}."
        )
    return notes


def summary(fit: "Fit") -> str:
    """What a fit prints."""
    likelihood = fit._likelihood
    unknowns = likelihood.unknowns
    large = {k: own for k, own in unknowns.arrays.items() if own.size > _MOST_ROWS or unknowns.is_weight[own].any()}
    hidden = {unknowns.names[k] for places in large.values() for k in places.flat}
    rows = [
        (name, value, "not determined", "", "")
        if name in fit.unidentified
        else (name, value, show(error, 3), show(low, 4), show(high, 4))
        for name, value, error, low, high in fit._rows()
        if name not in hidden
    ]
    rows += [(name, f"{places.size} entries", "", "", "") for name, places in large.items()]
    lines = [
        table(("parameter", "estimate", "standard error", "95% from", "to"), rows),
        named(fit._noises, fit._noises.values(), 4),
        f"log-likelihood {fit.loglik:.3f}, AIC {fit.aic:.2f}, BIC {fit.bic:.2f}, from {fit.observations} observations",
        f"None of {fit.starts} starts left the plateau"
        if fit._is_on_plateau
        else f"{fit.agreed} of {fit.starts} starts reached this optimum",
        starts_in_words(fit.origins),
        *_start_dates(fit),
    ]
    return "\n".join(filter(None, [*lines, *fit.notes, *(f"Warning: {text}" for text in fit.warnings)]))


def _start_dates(fit: "Fit") -> list[str]:
    """Fitted start times as dates."""
    if not (fit._likelihood.observer.fits_start and fit.data.origin):
        return []
    lines = []
    for name, value, _, low, high in fit._rows():
        if name.partition("[")[0] == "t0" and abs(low) < 1e6:
            best, first, last = np.datetime_as_string(fit.data.dates_of([value, low, high]), "D")
            lines.append(f"{name} is {best}, from {first} to {last}")
    return lines
