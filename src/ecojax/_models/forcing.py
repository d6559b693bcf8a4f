"""The period with which a model is forced, by the time in its equations or by events."""

import jax
import numpy as np

from .._graph.program import Program
from .._models import algebra
from .._models.events import Timing
from .._models.expression import evaluate, names_in
from .._models.family import Family
from .._models.graph import values_on_face
from .._models.regions import has_regions
from .._models.switching import switching_of
from .._support.arrays import Flag, Floats, Scalar, State, Theta
from .._support.errors import InputError
from .._support.tracing import is_traced, namespace, on_host

# The equations must repeat to this share, at these shares of a period.
_REPEATS, _PHASES = 1e-5, np.array([0.137, 0.419, 0.773])
# The period must be a whole multiple of each event's to this share.
_WHOLE = 1e-9


def forcing_of(family: Family, theta: Theta, given: Scalar | None, known: Scalar | None = None) -> Scalar:
    """The period of a model's forcing, or 0 if it has none. A plain call checks it.

    `known` is that of a cycle in a nearby model. It stands in where the model has no events to tell the period.
    """
    if algebra.is_autonomous(family):
        if given is not None:
            raise InputError("These equations do not depend on the time t, so leave out forcing_period.")
        return 0.0
    periods = _periods_of_events(family, theta) if family.is_driven else []
    if given is None and (not periods or any(rate.timed for rate in algebra.rates(family))):
        if known is None or not is_traced(known) and known == 0:
            raise InputError(
                "These equations depend on the time t. Give limit_cycle the period of that as forcing_period=."
            )
        given = known
    xp = namespace(periods)
    forcing = xp.max(xp.stack(periods)) if given is None else given
    if not is_traced(theta, forcing):
        for period in map(float, periods):
            if not _divides(period, forcing):
                raise InputError(f"forcing_period must be a multiple of each event's period, such as {period:g}.")
        if not _rates_repeat(family, theta, forcing):
            raise InputError(f"The equations do not repeat after {forcing:g}. Give limit_cycle their forcing_period=.")
    return forcing


def repeats(family: Family, theta: Theta, forcing: Scalar) -> Flag:
    """Whether the equations and the events have a period."""
    result = _rates_repeat(family, theta, forcing)
    for period in _periods_of_events(family, theta) if family.is_driven else []:
        result &= _divides(period, forcing)
    return result


def _divides(period: Scalar, forcing: Scalar) -> Flag:
    xp = namespace(period, forcing)
    count = forcing / xp.where(period > 0, period, np.nan)
    return xp.abs(count / xp.maximum(xp.round(count), 1) - 1) < _WHOLE


def _periods_of_events(family: Family, theta: Theta) -> list[Scalar]:
    switching = switching_of(family)
    if switching.inputs:
        raise InputError("limit_cycle cannot handle an input, which does not repeat. Write the season in terms of t.")
    for event in switching.events:
        if event.timing is not Timing.EVERY or names_in(event.terms[2]) or event.terms[2].value != np.inf:
            key = "until" if event.timing is Timing.EVERY else event.timing.value
            raise InputError(f'limit_cycle cannot handle an event with "{key}". Only periodic events count as forcing.')
    scope = family.model(theta)._driven._scope({})
    return on_host([evaluate(event.terms[0], scope) for event in switching.events])


def _rates_repeat(family: Family, theta: Theta, forcing: Scalar) -> Flag:
    """A brief pulse may be off at every sample, so the surfaces of the switches are compared too."""
    xs = np.linspace(0.6, 1.4, len(_PHASES) * family.n).reshape(len(_PHASES), -1)
    switching = switching_of(family) if has_regions(family) else None
    surfaces = [] if switching is None else [g for g, own in zip(switching.written, switching.is_stairs) if not own]
    program = family.derived("forced parts", lambda: Program([*algebra.rates(family), *surfaces]))
    xp = namespace(theta, forcing)

    def values(x: State, t: Scalar) -> Floats:
        return values_on_face(family, program, theta, x, t)

    at_samples = values if xp is np else jax.vmap(values)
    now, later = (at_samples(xs, forcing * (_PHASES + k)) for k in (0, 1))
    return xp.all(xp.isclose(now, later, rtol=_REPEATS, atol=0, equal_nan=True))
