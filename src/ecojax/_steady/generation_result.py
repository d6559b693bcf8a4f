"""The next-generation matrices as users see them."""

import equinox as eqx
import numpy as np

from .._models.groups import in_words, state_in_words
from .._numerics.linear import inverse
from .._support.arrays import Flag, Floats, Matrix, State
from .._support.files import PathLike, write_json
from .._support.notebook import as_html
from .._support.tables import ends, show, table
from .._support.tracing import is_single

# Larger matrices are not printed, and their terms only up to some characters.
_MOST_PRINTED, _LONGEST = 12, 100


class NextGeneration(eqx.Module):
    """The result of `next_generation`. F - V is the Jacobian of the infected states at the disease-free equilibrium.

    Attributes:
        F: The new infections: entry (i, j) is the rate at which one individual in state j causes them in state i.
        V: All other changes of the infected states, with losses counted as positive.
        R0: The spectral radius of `matrix`.
        state: The disease-free equilibrium.
        ok: Whether the computation succeeded. If not, the numbers are NaN.
        infected: The states of the rows and columns, in the order in which they were named.
        terms: For each state that has any, the terms that were taken for new infections, as text.
        notes: What to know before trusting the numbers.
    """

    F: Matrix
    V: Matrix
    R0: Floats
    state: State
    ok: Flag
    states: tuple[str, ...] = eqx.field(static=True)
    infected: tuple[str, ...] = eqx.field(static=True)
    _terms: tuple[tuple[str, str], ...] = eqx.field(static=True, default=())
    notes: tuple[str, ...] = eqx.field(static=True, default=())

    @property
    def terms(self) -> dict[str, str]:
        return dict(self._terms)

    @property
    def matrix(self) -> Matrix:
        """F V⁻¹: entry (i, j) is the number of new cases in state i that one case starting in state j causes."""
        return self.F @ inverse(self.V)

    def to_json(self, path: PathLike | None = None) -> str:
        """The JSON text, which is also written to `path` if that is given."""
        fields = ("states", "infected", "R0", "F", "V", "state", "terms", "notes")
        return write_json("next_generation", 1, {name: getattr(self, name) for name in fields}, path)

    def _repr_html_(self) -> str:
        return as_html(self)

    def __repr__(self) -> str:
        if not is_single(self):
            return f"Next-generation matrices of {', '.join(self.infected)}, shape {np.shape(self.ok)}"
        head = f"R0 = {show(self.R0, 10)} at the disease-free state {state_in_words(self.state, self.states)}"
        if len(self.infected) > _MOST_PRINTED:
            terms = [(name, text[:_LONGEST] + " ..." * (len(text) > _LONGEST)) for name, text in self._terms]
            rest = f"F and V are for {in_words(self.infected, self.states)}, with {len(self.infected)} rows."
            return "\n\n".join([head, table(("new infections of", "terms"), ends(terms, 2)), rest, *self.notes])
        terms = table(("new infections of", "terms"), self._terms)
        matrices = [
            table((title, *self.infected), [(name, *row) for name, row in zip(self.infected, np.asarray(matrix))])
            for title, matrix in (("F", self.F), ("V", self.V))
        ]
        return "\n\n".join([head, terms, *matrices, "\n".join(self.notes)]).rstrip()
