"""Classifying the long-run behaviour at some rows of values."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import jax
import numpy as np

from .._compilation.scalars import MANY_POINTS
from .._cycles.seasons import Seasonal
from .._cycles.settle import Engine, begin, engine_for, observe, unseeded, window_length
from .._cycles.sighting import Outcome, Sighting
from .._integration.coordinates import has_empty, leave
from .._models.base import Model
from .._steady.checks import examine_many, prepare_checks
from .._steady.sides import resting_region
from .._structure.varied import Varied, for_seasons
from .._support.arrays import Mask, Theta
from .job import Layout, Results
from .loops import Course, name_loops
from .mapper import Mapper

_RTOL = 1e-9
# A row that stiffness still holds back after this many steps goes to the hybrid solver.
_PATIENCE = 10_000
# Irregular motion is judged on this many windows, and not before this many have passed.
_HISTORY, _FIRST_IRREGULAR = 6, 12
# It has at least this many turns in each window, and typically misses its returns by this share.
_LEAST_TURNS, _MISSED = 8, 1e-3
# Over those windows, a logarithm that changes by this much belongs to a species that is dying, or growing unbounded.
_TREND = 10.0
# In an extinction the commonest falls by this many e-folds in one window, and none falls less by this share of that.
_DIES_OUT, _GAINING = 100.0, 1e-3
# The periods that two versions find for one cycle agree to the first share, and their bounds to the second.
_SAME_PERIOD, _SAME_BOUNDS = 1e-3, 0.05


@dataclass
class RegimeJob:
    """Watches every row for longer and longer windows. After each, only those that have not settled go on.

    The columns of a row are the values of the names in `ranges`. There are `count` rows in all.
    """

    model: Model
    ranges: Mapping[str, tuple[float, float]]
    options: Mapping[str, Any]
    verb: str
    count: int

    def __reduce__(self) -> tuple[Any, ...]:
        return RegimeJob, (self.model, self.ranges, self.options, self.verb, self.count)

    @cached_property
    def varied(self) -> Varied:
        """The model with the swept names free."""
        return for_seasons(self.model, self.verb, self.ranges, self.options.get("forcing_period"))

    @cached_property
    def _seeding(self) -> Mapper:
        family = self.varied.family
        return Mapper(
            lambda _, row: begin(family, row, row[family.first_initial :]), (), self.varied.theta, count=self.count
        )

    def _timed(self, start: Any, thetas: Theta) -> Any:
        """A start with the period of any forcing."""
        return start if self.varied.forcing is None else Seasonal.of(start, self.varied.period_at(thetas))

    def _watching(self, engine: Engine) -> Mapper:
        family, theta, x = self.varied.family, self.varied.theta, np.zeros(self.varied.family.n)

        def watch(shared: Any, row: Any) -> Sighting:
            return observe(family, engine, shared[0], *row, shared[1], _RTOL)

        if engine not in self._mappers:
            shared, row = (self.varied.structure.laws, 0.0), (theta, self._timed(unseeded(family, x), theta))
            is_brief = self.count < MANY_POINTS and engine is not Engine.HYBRID
            self._mappers[engine] = Mapper(watch, shared, row, brief=is_brief, count=self.count)
        return self._mappers[engine]

    @cached_property
    def _mappers(self) -> dict[Engine, Mapper]:
        return {}

    def mapper(self) -> Mapper:
        return self._watching(engine_for(self.varied.family, in_batch=True))

    def prepare(self) -> None:
        self.mapper().prepare()
        prepare_checks(self.varied.family)

    def layout(self) -> Layout:
        each, real = (len(self.model.states),), np.dtype(float)
        return {
            "code": ((), np.dtype(np.int8)),
            "persists": (each, np.dtype(bool)),
            "period": ((), real),
            **({} if self.varied.forcing is None else {"seasons": ((), real)}),
            "minimum": (each, real),
            "maximum": (each, real),
        }

    def resembles(self, old: Results, new: Results) -> np.ndarray:
        undecided = (old["code"] != new["code"]) | (new["code"] == Outcome.IRREGULAR)
        undecided &= np.isin([old["code"], new["code"]], (Outcome.UNRESOLVED, Outcome.IRREGULAR)).any(axis=0)
        kept = ~self.varied.family.tallies
        peaks = np.isclose(old["maximum"], new["maximum"], _SAME_BOUNDS, 0, equal_nan=True)[:, kept].all(axis=1)
        # Version 0.1.0 could take several turns of a cycle for one.
        turns = np.maximum(np.round(np.nan_to_num(old["period"] / new["period"], nan=1.0)), 1)
        return undecided | peaks & np.isclose(old["period"], turns * new["period"], _SAME_PERIOD, 0, equal_nan=True)

    def __call__(self, rows: np.ndarray) -> Results:
        thetas, engine = self.varied.theta_of_runs(rows), engine_for(self.varied.family, in_batch=True)
        out, again = self._classified(engine, thetas)
        if again.any():
            for name, values in self._classified(Engine.HYBRID, thetas[again])[0].items():
                out[name][again] = values
        if "seasons" in out:
            out["seasons"] = np.round(out["period"] / self.varied.period_at(thetas))
        return out

    def _starts(self, engine: Engine, thetas: np.ndarray) -> Any:
        """Where each row begins. Only a population that is empty at first needs a compiled program for that."""
        family = self.varied.family
        xs = np.where(family.tallies, 0.0, thetas[:, family.first_initial :])
        needs_seeds = has_empty(family, xs) and engine is not Engine.DELAYED
        return self._timed(self._seeding((), thetas) if needs_seeds else unseeded(family, xs), thetas)

    def _classified(self, engine: Engine, thetas: np.ndarray) -> tuple[Results, np.ndarray]:
        """The results, and the rows that were given up because they need the hybrid solver."""
        family, watch, most = self.varied.family, self._watching(engine), self.options["max_steps"]
        out = {
            name: np.full((len(thetas), *shape), np.nan if dtype.kind == "f" else 0, dtype)
            for name, (shape, dtype) in self.layout().items()
        }
        start, open_rows = self._starts(engine, thetas), np.arange(len(thetas))
        is_forced = self.varied.forcing is not None
        were_present, again = np.asarray(start.log), np.zeros(len(thetas), bool)
        course = None if is_forced or engine is Engine.DELAYED else Course(start)
        history: list[Sighting] = []
        number = used = 0
        while len(open_rows) and used < most:
            seen = watch((self.varied.structure.laws, window_length(number)), (thetas[open_rows], start))
            # With delays a start is large, and only the latest is needed.
            history = [*(earlier._replace(start=None) for earlier in history[1 - _HISTORY :]), seen]
            number, used = number + 1, used + window_length(number)
            if course is not None:
                course.extend(open_rows, seen)
            seen = _with_extinction(seen, family.signed)
            if number >= _FIRST_IRREGULAR:
                present = np.asarray(start.log) | family.signed | seen.persists & is_forced
                seen = _with_irregular([*history[:-1], seen], present)
            with np.errstate(over="ignore"):
                low, high = (np.where(seen.persists, leave(bound, start.log), 0.0) for bound in (seen.low, seen.high))
            # A population that has reached zero has no logarithm. With forcing it may be filled again in each season.
            emptied = were_present[open_rows] & ~seen.start.log & ~(seen.persists & is_forced)
            held = ~seen.start.log & ~family.signed & (engine is Engine.HYBRID)
            kind = np.array(seen.kind) if is_forced else self._checked(seen, thetas[open_rows], low, held)
            going = kind == Outcome.UNRESOLVED
            settled, period = ~going & (kind != Outcome.FAILED), np.where(kind == Outcome.CYCLE, seen.period, np.nan)
            if engine is not Engine.HYBRID:
                is_stiff = going & seen.is_strained & (used > min(_PATIENCE, most / 2))
                again[open_rows] = is_stiff | (kind == Outcome.FAILED) & seen.has_plunged
                going &= ~is_stiff
            kind = np.where(emptied.any(axis=1), Outcome.COLLAPSE, kind)
            found = {"code": kind, "persists": seen.persists, "period": period, "minimum": low, "maximum": high}
            for name, values in found.items():
                out[name][open_rows[settled]] = values[settled]
            # Only the rows that go on are kept.
            open_rows, start, history = jax.tree.map(lambda v, going=going: v[going], (open_rows, seen.start, history))
        if course is not None:
            name_loops(self.varied, watch, thetas, course, out)
            again &= out["code"] != Outcome.HETEROCLINIC
        return out, again

    def _checked(self, seen: Sighting, thetas: np.ndarray, xs: np.ndarray, held: Mask) -> np.ndarray:
        """The outcomes, with any equilibrium at which the model's own rates are not zero left unresolved."""
        family, kind, scales = self.varied.family, np.array(seen.kind), np.asarray(seen.start.scale)
        rows, held = np.flatnonzero(kind == Outcome.EQUILIBRIUM), np.asarray(held)
        if not len(rows):
            return kind
        for k in rows[~examine_many(family, thetas[rows], xs[rows], scales[rows], held=held[rows]).rests]:
            region = resting_region(family, (), thetas[k], xs[k], scales[k])
            slides = region is not None and region.layout.sliding
            if not (slides and examine_many(family, thetas[k], xs[[k]], scales[k], region, held[k]).rests[0]):
                kind[k] = Outcome.UNRESOLVED
        return kind


def _with_extinction(seen: Sighting, signed: np.ndarray) -> Sighting:
    """The sighting, with extinction for the rows in which all fall steeply and none gains on the commonest.

    Where rates depend on ratios the origin has no Jacobian by which to judge it.
    """
    live, drift = seen.start.log, seen.start.y - seen.origin
    leader = np.take_along_axis(drift, np.where(live, seen.start.y, -np.inf).argmax(axis=1)[:, None], axis=1)
    falls = (~live | (leader < -_DIES_OUT) & (drift <= leader * (1 - _GAINING))).all(axis=1) & live.any(axis=1)
    falls &= (seen.kind == Outcome.UNRESOLVED) & ~signed.any()
    return seen._replace(kind=np.where(falls, Outcome.EQUILIBRIUM, seen.kind), persists=seen.persists & ~falls[:, None])


def _with_irregular(history: list[Sighting], present: np.ndarray) -> Sighting:
    """The last sighting, with a verdict for the rows that keep oscillating without closing and without a trend."""
    seen = history[-1]
    low, high, gap, turns = (np.array([getattr(h, name) for h in history]) for name in ("low", "high", "gap", "turns"))
    sinks = (np.diff(high, axis=0) < 0).all(axis=0) & seen.start.log
    dies = sinks & (high[0] - high[-1] > _TREND)
    # Swings that widen or narrow in every window are a transient.
    trend = np.sign(np.diff(np.where(dies, 0, high - low).sum(axis=2), axis=0))
    grows = (high[-1] - high[0] > _TREND * seen.start.scale).any(axis=1)
    drifts = (trend == trend[0]).all(axis=0) | (sinks & ~dies).any(axis=1) | grows
    misses = (turns >= _LEAST_TURNS).all(axis=0) & (np.median(gap, axis=0) > _MISSED) & np.isfinite(gap).all(axis=0)
    wanders = misses & ~drifts & (seen.kind == Outcome.UNRESOLVED)
    return seen._replace(
        kind=np.where(wanders, Outcome.IRREGULAR, seen.kind),
        persists=np.where(wanders[:, None], ~dies & present, seen.persists),
        low=np.where(wanders[:, None], low[-3:].min(axis=0), seen.low),
        high=np.where(wanders[:, None], high[-3:].max(axis=0), seen.high),
    )
