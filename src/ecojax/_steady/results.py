"""Equilibria as users see them."""

from collections.abc import Sequence
from typing import Any

import equinox as eqx
import numpy as np

from .._models.base import Model
from .._models.groups import columns_of, grouped, pick, split_entry, total_of
from .._models.recipes import model_record
from .._models.regions import Region
from .._structure.tallies import tally_notes
from .._support.arrays import Complexes, Flag, Floats, Scalar, State, Vector
from .._support.errors import InputError
from .._support.files import PathLike, write_json
from .._support.frames import spare_name
from .._support.notebook import as_html
from .._support.tables import listing, named, show, table
from .._support.tracing import is_single
from .stability import characteristic_polynomial, hurwitz_determinants

# A real part of this share of the largest eigenvalue is growth, even if another eigenvalue is neutral.
_CLEARLY_GROWING = 1e-7
# An equilibrium prints up to this many eigenvalues.
_MOST_EIGENVALUES = 12
# Rounding splits a double eigenvalue into a pair whose imaginary parts are up to this share of it.
_SPLIT = 1e-7


class Equilibrium(eqx.Module):
    """A steady state. `equilibrium["S"]` is one of its densities, or those of a group.

    Attributes:
        state: The densities, in the order of the model's states. The place of a tally holds 0.
        eigenvalues: Those of the Jacobian, by decreasing real part. NaN if there is no Jacobian. There is one fewer
            for each conserved sum and each tally. With delays they are the rightmost characteristic roots.
        stable: Whether every eigenvalue has a negative real part, beyond rounding error.
        hyperbolic: Whether the Jacobian exists and no eigenvalue lies on the imaginary axis.
        continuum: Whether this is one member of a curve or surface of equilibria with the same conserved totals.
        invasion: The growth rate of each absent state when it is rare. Only `equilibria` fills it in.
        ok: Whether the solve succeeded.
        tallies: The states on which no rate depends, and which are left out.
        sliding: The switches on which it rests between two opposed sides, as in "N = 40". The eigenvalues are those of
            the motion along them, and it is stable only if both sides push towards each.
    """

    state: State
    eigenvalues: Complexes
    stable: Flag
    hyperbolic: Flag
    continuum: Flag
    invasion: dict[str, Scalar]
    ok: Flag
    states: tuple[str, ...] = eqx.field(static=True)
    _signed: tuple[bool, ...] = eqx.field(static=True)
    tallies: tuple[str, ...] = eqx.field(static=True, default=())
    # Where in a model's numbers its totals come from, as in `Reference`. With none they are its own.
    _places: tuple[int, ...] = eqx.field(static=True, default=())
    sliding: tuple[str, ...] = eqx.field(static=True, default=())
    _region: Region | None = None
    _is_delayed: bool = eqx.field(static=True, default=False)

    def __getitem__(self, state: str) -> Floats:
        return pick(self.state, self.states, state)

    def total(self, *states: str) -> Any:
        """The sum of some states and groups, or of all."""
        return total_of(self.state, self.states, states)

    @property
    def present(self) -> tuple[str, ...]:
        """The names of the populations that are not zero, and of all signed states."""
        return tuple(
            name for name, x, signed in zip(self.states, np.asarray(self.state), self._signed) if signed or x > 0
        )

    @property
    def has_jacobian(self) -> Flag:
        """False where the equations are not differentiable, as at 0/0 in a ratio-dependent response."""
        return (self.eigenvalues == self.eigenvalues).all(axis=-1)

    @property
    def polynomial(self) -> Vector:
        """The coefficients 1, a1, ..., an of the characteristic polynomial."""
        if self._is_delayed:
            raise InputError(
                "With a delay the characteristic equation is no polynomial. See its roots, the eigenvalues."
            )
        return characteristic_polynomial(self.eigenvalues)

    @property
    def hurwitz(self) -> Vector:
        """The Routh–Hurwitz determinants a1, a1 a2 - a3, and so on."""
        with np.errstate(invalid="ignore"):
            return hurwitz_determinants(self.polynomial)

    @property
    def kind(self) -> str:
        """In words: "stable focus", "saddle", "non-hyperbolic", "no Jacobian", "continuum", and so on."""
        values = np.asarray(self.eigenvalues)
        if not self.has_jacobian:
            return "no Jacobian"
        if self.continuum:
            return "continuum"
        if self.sliding and self.hyperbolic:
            return f"{'stable' if self.stable else 'unstable'}, on the switch {listing(self.sliding)}"
        if not self.hyperbolic:
            return "non-hyperbolic"
        turns = (np.abs(values.imag) > _SPLIT * np.abs(values)).any()
        is_mixed = (values.real > 0).any() and (values.real < 0).any()
        if self._is_delayed:
            # Of the infinitely many roots most turn and decay, so the first one names the kind.
            turns = abs(values[0].imag) > _SPLIT * abs(values[0])
            is_mixed = not self.stable and not turns
        if is_mixed:
            return "saddle-focus" if turns else "saddle"
        return f"{'stable' if self.stable else 'unstable'} {'focus' if turns else 'node'}"

    def _densities(self) -> dict[str, Any]:
        return columns_of(np.asarray(self.state), self.states, self.tallies)

    def _invasion_rates(self) -> dict[str, Any]:
        """Members of a group that invade at one rate, as they do together, are named together."""
        alike: dict[tuple[str, str], list[str]] = {}
        for name, rate in self.invasion.items():
            alike.setdefault((split_entry(name)[0], show(rate)), []).append(name)
        return {" ".join(grouped(names, self.states)): self.invasion[names[0]] for names in alike.values()}

    def _spectrum(self) -> list[tuple[str, Any]]:
        if self._is_delayed or len(self.eigenvalues) > _MOST_EIGENVALUES:
            return [("leading eigenvalues", self.eigenvalues[: _MOST_EIGENVALUES // 2])]
        return [
            ("eigenvalues", self.eigenvalues),
            ("polynomial", self.polynomial),
            ("Hurwitz determinants", self.hurwitz),
        ]

    def _record(self) -> dict[str, Any]:
        fields = ("state", "present", "kind", "stable", "eigenvalues", "invasion")
        details = ("hyperbolic", "continuum", "tallies", "sliding")
        record = {name: getattr(self, name) for name in (*fields, *details)} | {"signed": self._signed}
        return record | {name: None if self._is_delayed else getattr(self, name) for name in ("polynomial", "hurwitz")}

    def _row(self) -> list[Any]:
        values = np.asarray(self.eigenvalues)
        rates = ", ".join(f"{name} {float(rate) + 0.0:+.4g}" for name, rate in self._invasion_rates().items())
        grows = (values.real > _CLEARLY_GROWING * np.abs(values).max(initial=0)).any()
        decided = self.stable or self.hyperbolic or grows or any(rate > 0 for rate in self.invasion.values())
        first = show(values[:1], 4) if self.has_jacobian else ""
        return [*self._densities().values(), self.stable if decided else "?", self.kind, first, rates]

    def _repr_html_(self) -> str:
        return as_html(self)

    def __repr__(self) -> str:
        if not is_single(self):
            return f"Equilibrium of {', '.join(self.states)}, shape {self.state.shape}"
        rows = [
            ("state", named(self._densities(), self._densities().values(), 10)),
            ("kind", self.kind),
            ("stable", self.stable),
            *self._spectrum(),
            *((f"invasion rate of {name}", rate) for name, rate in self._invasion_rates().items()),
        ]
        return "\n".join([table(None, rows), *tally_notes(self.tallies, self.states)])


class Equilibria(tuple[Equilibrium, ...]):
    """The result of `equilibria`: a tuple of `Equilibrium`, smallest face first.

    Attributes:
        exhaustive: False if there were too many faces to search them all.
        notes: Remarks on conserved totals, on tallies and on the search.
    """

    states: tuple[str, ...]
    exhaustive: bool
    notes: Sequence[str]
    _model: Model

    def to_dataframe(self) -> Any:
        """A pandas table with one row for each equilibrium."""
        import pandas as pd

        columns = [*self.states, spare_name("stable", self.states), spare_name("kind", self.states)]
        return pd.DataFrame([[*e.state, bool(e.stable), e.kind] for e in self], columns=columns)

    def to_json(self, path: PathLike | None = None) -> str:
        """The JSON text, which is also written to `path` if that is given."""
        content = {"equilibria": [e._record() for e in self], "notes": self.notes, "exhaustive": self.exhaustive}
        return write_json("equilibria", 1, {**model_record(self._model), **content}, path)

    def _repr_html_(self) -> str:
        return as_html(self)

    def __repr__(self) -> str:
        if not self:
            return "\n".join(["No equilibrium was found.", *self.notes])
        header = (*self[0]._densities(), "stable", "kind", "leading eigenvalue", "invasion rates")
        return "\n".join([table(header, [e._row() for e in self]), *self.notes])
