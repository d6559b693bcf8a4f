"""A periodic orbit as users see it."""

from typing import Any, NamedTuple

import equinox as eqx
import jax
import numpy as np

from .._models.algebra import is_autonomous
from .._models.cast import Cast
from .._models.delays import is_delayed
from .._models.family import Family
from .._models.forcing import seasons_in_words
from .._models.groups import pick, total_of
from .._structure.tallies import tally_notes
from .._support.arrays import Complexes, Flag, Floats, Matrix, Scalar, State, Theta, Vector
from .._support.files import PathLike, write_json
from .._support.frames import spare_name
from .._support.notebook import as_html
from .._support.tables import show, table
from .._support.tracing import is_single, is_traced, namespace, on_host
from .collocation import condense, pieces_of
from .floquet import stability
from .mesh import Orbit
from .nodes import System

# A cycle with delays has infinitely many multipliers, and lists this many more than one without.
_MORE_MULTIPLIERS = 6
# A forced orbit whose coordinates span less than this does not feel the seasons.
_CONSTANT = 1e-8
# A multiplier this close to the unit circle does not count as inside it.
_NEUTRAL = 1e-8


class Solved(NamedTuple):
    """An orbit with the system that it solves."""

    system: System
    orbit: Orbit

    def with_numbers(self, theta: Theta, forcing: Scalar) -> "Solved":
        """The same orbit as a guess for other numbers. A forced one is stretched to keep its number of seasons."""
        xp, old = namespace(self, theta, forcing), self.system.forcing
        stretch = xp.log(xp.where(old > 0, forcing / xp.where(old > 0, old, 1.0), 1.0))
        orbit = self.orbit._replace(log_period=self.orbit.log_period + stretch)
        return Solved(self.system._replace(theta=theta, forcing=forcing + xp.zeros(())), orbit)

    @property
    def noun(self) -> str:
        """What it is, as in "two-year cycle"."""
        (_, _, _, forcing), orbit = on_host(self)
        if not forcing > 0 or not np.isfinite(orbit.log_period):
            return "cycle"
        if np.ptp(orbit.u, axis=(0, 1)).max() < _CONSTANT:
            return "equilibrium"
        return f"{seasons_in_words(round(float(np.exp(orbit.log_period) / forcing)), float(forcing))} cycle"


class LimitCycle(eqx.Module):
    """A periodic orbit. `cycle["S"]` is one state over one period.

    Attributes:
        period: The minimal period.
        ts, ys: The orbit over one period, at times that crowd where it changes fast.
        minimum, maximum, mean: The extrema and the time average of each state.
        multipliers: The Floquet multipliers: the trivial one, and then the others by decreasing modulus, those across
            the face included. A forced orbit has no trivial one. Each conserved total and each tally is left out.
            With delays they are the leading ones.
        invasion_rates: For each absent state its long-run growth rate when rare, and zero for the others.
        stable: Whether every nontrivial multiplier is inside the unit circle, so nothing can invade either.
        error: The trivial multiplier's distance from 1, which checks the computation.
        ok: Whether the solve succeeded. If not, the numbers are NaN.
        tallies: The states on which no rate depends. They are left out, and their places hold 0.
    """

    period: Scalar
    ts: Vector
    ys: Matrix
    minimum: State
    maximum: State
    mean: State
    multipliers: Complexes
    invasion_rates: State
    stable: Flag
    error: Scalar
    ok: Flag
    states: tuple[str, ...] = eqx.field(static=True)
    _solved: Solved
    _attracts: Flag  # stable inside its face
    tallies: tuple[str, ...] = eqx.field(static=True, default=())
    _cast: Cast = eqx.field(static=True, kw_only=True)

    def __getitem__(self, state: str) -> Floats:
        return pick(self.ys, self.states, state)

    def total(self, *states: str) -> Any:
        """The sum of some states and groups, or of all."""
        return total_of(self.ys, self.states, states)

    @property
    def state(self) -> Floats:
        """The first point of the orbit."""
        return self.ys[..., 0, :]

    @property
    def seasons(self) -> Floats:
        """The periods of the forcing in one period of the cycle. It is NaN without forcing."""
        forcing = self._solved.system.forcing
        xp = namespace(self.period, forcing)
        return xp.round(self.period / xp.where(forcing > 0, forcing, np.nan))

    @property
    def present(self) -> tuple[str, ...]:
        """The states that are present."""
        return tuple(name for name, there in zip(self.states, np.asarray(self._solved.system.chart.present)) if there)

    @property
    def _noun(self) -> str:
        return self._solved.noun

    @property
    def invasion(self) -> dict[str, Floats]:
        """The growth rate of each absent state, by name."""
        rates = zip(self.states, np.asarray(self.invasion_rates))
        return {name: rate for name, rate in rates if name not in (*self.present, *self.tallies)}

    def to_dataframe(self) -> Any:
        """A pandas table of the orbit."""
        import pandas as pd

        return pd.DataFrame(np.column_stack([self.ts, self.ys]), columns=[spare_name("t", self.states), *self.states])

    def to_json(self, path: PathLike | None = None) -> str:
        """The JSON text, which is also written to `path` if that is given."""
        return write_json("cycle", 1, self._record(), path)

    def _record(self) -> dict[str, Any]:
        numbers = ("period", "stable", "multipliers", "invasion", "minimum", "maximum", "mean", "error", "ts", "ys")
        fields = {name: getattr(self, name) for name in ("states", *numbers, "present", "seasons", "tallies")}
        return {**fields, "noun": self._noun, "infected": sorted(self._cast.infected)}

    def plot(self, ax: Any = None, *, log: bool = False) -> Any:
        """Draw each state over one period, and return the axes."""
        from .._plotting.series import plot_series

        shown = [k for k, name in enumerate(self.states) if name not in self.tallies]
        return plot_series(self.ts, np.asarray(self.ys)[:, shown], tuple(self.states[k] for k in shown), ax, log)

    def _repr_html_(self) -> str:
        return as_html(self)

    def __repr__(self) -> str:
        if not is_single(self):
            return f"Cycles of {', '.join(self.states)}, shape {np.shape(self.ok)}"
        subject = self._cast.subject(self._noun, self.present)
        head = f"{'Stable' if self.stable else 'Not stable:'} {subject} with period {show(self.period, 10)}"
        rows = zip(
            self.states, *map(np.asarray, (self.minimum, self.maximum, self.mean)), map(self.invasion.get, self.states)
        )
        header = ("state", "minimum", "maximum", "mean", "invasion rate" if self.invasion else "")
        lines = [head, table(header, [row for row in rows if row[0] not in self.tallies])]
        lines += [f"multipliers: {show(self.multipliers)}", f"error of the trivial multiplier: {show(self.error, 2)}"]
        return "\n".join(lines + tally_notes(self.tallies, self.states))


def describe(family: Family, solved: Solved) -> LimitCycle:
    """The properties of a converged orbit."""
    (system, orbit), forced = solved, not is_autonomous(family)
    xp, chart = namespace(solved), system.chart
    linear = condense(family, system, orbit)
    count = family.n - chart.laws.number - family.tallies.sum() - (not forced) + _MORE_MULTIPLIERS * is_delayed(family)
    inner, others, trivial, rates = stability(family, system, orbit, linear, int(count))
    period = xp.exp(orbit.log_period)

    def densities(u: Floats) -> Floats:
        return jax.vmap(lambda v: chart.state(family, v))(u) if is_traced(solved) else chart.state(family, u)

    pieces = pieces_of(family, system, orbit)
    nodes = pieces.u[:, 1:]
    ys, (low, high) = densities(nodes.reshape(-1, family.n)), densities(xp.stack(pieces.bounds))
    # A pulse gets a point on each side.
    ts, shown = xp.append(0.0, pieces.phases), xp.concatenate([ys[-1:], ys])
    if family.is_driven:
        ts, shown = xp.column_stack([pieces.starts, pieces.phases]).ravel(), densities(pieces.u.reshape(-1, family.n))
    return LimitCycle(
        period=period,
        ts=period * ts,
        ys=shown,
        minimum=low,
        maximum=high,
        mean=pieces.mean(ys.reshape(nodes.shape)),
        multipliers=others if forced else xp.append(xp.asarray(trivial, complex), others),
        invasion_rates=rates,
        stable=xp.all(xp.abs(others) < 1 - _NEUTRAL),
        error=xp.abs(trivial - 1),
        ok=xp.asarray(True),
        states=family.states,
        tallies=family.names(family.tallies),
        _cast=family.cast,
        _solved=jax.lax.stop_gradient(solved) if is_traced(solved) else solved,
        _attracts=xp.all(xp.abs(inner) < 1),
    )
