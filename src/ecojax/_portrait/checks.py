"""Checking the regions of a portrait against `regimes`, which knows nothing of branches and curves."""

from typing import NamedTuple

import numpy as np

from .._batch.regimes import KINDS, describe_regimes, regimes
from .._bifurcation.cycle_sightings import on_totals
from .._cycles.sighting import Outcome
from .._models.names import initial_names
from .._steady.search import Search
from .._structure.varied import Varied
from .plane import Answer, Plane, centres

# The points all over the plane, and the further ones in each region. They keep this many cells away from the curves.
_ANYWHERE, _IN_EACH, _CLEAR = 80, 4, 2.0
# A start has each state within these e-folds of its typical size.
_BELOW, _ABOVE = -2.5, 0.7
_MOST_STEPS = 40_000


class Run(NamedTuple):
    """A simulation in a cell from the state x. Its `kind` is as in `regimes`, and `words` says what it found."""

    cell: tuple[int, ...]
    qs: np.ndarray
    x: np.ndarray
    kind: str
    present: tuple[str, ...]
    words: str

    def agrees_with(self, answer: Answer) -> bool | None:
        """Whether it found what is listed, or in a hole something that never is. None if it is unresolved."""
        if not self.is_resolved:
            return None
        if not self.is_regular:
            return not answer.attractors
        # With forcing the noun tells the period, as in "two-year cycle".
        noun = self.words.partition(" of ")[0].removeprefix("disease-free ")
        return (self.kind, self.present) in answer.attractors and (
            self.kind == "equilibrium" or noun in answer.description
        )

    @property
    def is_resolved(self) -> bool:
        """Whether it found anything."""
        return self.kind != KINDS[Outcome.UNRESOLVED]

    @property
    def is_regular(self) -> bool:
        """Whether it found something that a diagram can list."""
        return self.kind in KINDS[[Outcome.EQUILIBRIUM, Outcome.CYCLE]]


def simulations(varied: Varied, plane: Plane, search: Search, effort: int) -> list[Run]:
    """Runs from random states in random cells. The `search` has the model's scales and totals."""
    family, random, is_clear = varied.family, np.random.default_rng(0), plane.depths >= _CLEAR
    wanted = [(is_clear, _ANYWHERE), *((is_clear & (plane.codes == code), _IN_EACH) for code in np.unique(plane.codes))]
    cells = [cell for mask, count in wanted if mask.any() for cell in random.choice(np.argwhere(mask), count * effort)]
    grid, trials = [centres(axis) for axis in varied.axes], []
    for cell in cells:
        qs = np.array([own[k] for own, k in zip(grid, cell)])
        sizes = search.scale * np.exp(random.uniform(_BELOW, _ABOVE, family.n)) * varied.structure.interior
        signs = np.where(family.signed, random.choice([-1, 1], family.n), 1)
        if (x := on_totals(search, varied.theta_at(*qs), sizes * signs)) is not None:
            trials.append((tuple(map(int, cell)), qs, x))
    if not trials:
        return []
    _, places, xs = (np.array(column) for column in zip(*trials))
    samples = {name: axis.value(qs) for name, axis, qs in zip(varied.names, varied.axes, places.T)}
    # An initial value that is varied sets a total, which the starts have already.
    samples |= dict(zip(initial_names(family.states), xs.T))
    period = None if varied.forcing is None else varied.forcing.given
    found = regimes(varied.model, xs[0], samples=samples, max_steps=_MOST_STEPS, forcing_period=period, progress=False)
    verdicts = zip(found["kind"].values, found["persists"].values, describe_regimes(found))
    return [
        Run(*trial, str(kind), family.names(alive), str(words)) for trial, (kind, alive, words) in zip(trials, verdicts)
    ]
