"""A Gaussian filter and smoother for one population with process noise.

The state is known at the start. Between observations the belief moves as in `moments`, and at each it changes as in
`updates`. New cases are further states, which return to zero where each count's interval begins.
"""

from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from .._integration.coordinates import leave
from .._integration.moments import Belief, Course, Drift
from .._models.hybrid import has_unguarded_pulses, is_hybrid
from .._support.arrays import Flag, Flags, Floats, Integers, Matrix, Scalar, State, Vector
from .._support.tracing import choose, nan_unless
from .noise import GAUSSIAN, Column, Noise
from .observer import Observer, Run, Subject
from .updates import Link, Update, noise_variance, updated

# A fitted initial state can match its own observation exactly, which would reward a noise of zero without limit. So
# that observation has at least this share of the spread of the next one's prediction, by a maximum of this sharpness.
_AT_THE_START, _SHARPNESS = 0.5, 8


class Record(NamedTuple):
    """A run's observations, by time and then by slot. An empty slot has the column -1.

    `restarts` has, for each time and each counted column, whether an interval begins there.
    """

    column: Integers
    y: Floats
    trials: Floats
    restarts: Flags


class Seen(NamedTuple):
    """An observation's prediction eta with its variance, its slopes H and the covariance P H', and its effect."""

    eta: Floats
    variance: Floats
    slopes: State
    gain: State
    update: Update


class Smoothed(NamedTuple):
    """The mean and variance of each column on its link's scale, given all the data; and the belief at the end."""

    eta: Matrix
    variance: Matrix
    log_likelihood: Floats
    last: Belief


@dataclass(frozen=True)
class Filter:
    """The structure of a fit with process noise, which is compiled once.

    Attributes:
        links: That of each of the observer's columns.
        kinds, scales: For the first columns, which are observed, the kind of noise and the name of its parameter.
        sigmas: The name of each state's process noise, or None.
        fits_initial: Whether some initial value is free.
    """

    observer: Observer
    links: tuple[Link, ...]
    kinds: tuple[Noise, ...]
    scales: tuple[str | None, ...]
    sigmas: tuple[str | None, ...]
    fits_initial: bool

    def with_slopes(self, shared: Any, row: tuple[Run, Record]) -> tuple[Floats, ...]:
        """The log-likelihood, its gradient and Fisher's information in the free names, and each observation's
        prediction, the variance of that, and its residual."""
        run, record = row

        def of_free(free: Vector) -> tuple[Any, Any]:
            seen, ok = _Pass(self, shared, run._replace(free=free), record).forwards()
            total = nan_unless(ok, seen.update.log_density.sum())
            return (total, seen.eta, seen.update.variance), (total, seen)

        (gradient, of_means, of_variances), (total, seen) = jax.jacfwd(of_free, has_aux=True)(run.free)
        is_there, variance = (record.column >= 0)[..., None], seen.update.variance[..., None]
        scaled = jnp.stack([of_means / jnp.sqrt(variance), of_variances / (np.sqrt(2) * variance)])
        scaled = jnp.where(is_there[None], scaled, 0.0).reshape(-1, len(run.free))
        return total, gradient, scaled.T @ scaled, jnp.stack([seen.eta, seen.variance, seen.update.residual], axis=-1)

    def log_likelihood(self, shared: Any, run: Run, record: Record) -> Scalar:
        """The log-likelihood alone."""
        seen, ok = _Pass(self, shared, run, record).forwards()
        return nan_unless(ok, seen.update.log_density.sum())

    def smoothed(self, shared: Any, row: tuple[Run, Record]) -> Smoothed:
        """The columns at the run's times."""
        return _Pass(self, shared, *row).smoothed()

    def sizes(self, subject: Subject) -> State:
        """The sigma of each state, and zero for each total."""
        own = [subject.outside[name] if name else 0.0 for name in self.sigmas]
        return jnp.array([*own, *[0.0] * sum(self.observer.counted)], float)


class _Pass:
    """The filter on one run."""

    def __init__(self, structure: Filter, shared: Any, run: Run, record: Record) -> None:
        leaves, rtol, self._most_steps = shared
        self._filter, self._record, observer = structure, record, structure.observer
        self._subject = subject = observer.subject(leaves, run)
        self._ts, self._variances = jnp.maximum(run.ts, subject.t0), structure.sizes(subject) ** 2
        is_switching = is_hybrid(subject.family) or has_unguarded_pulses(subject.family)
        self._drift = Drift(subject.family, observer.plan.route, is_switching, subject.leaves, self._variances, rtol)
        totals = [link is not Link.PLAIN for link, counted in zip(structure.links, observer.counted) if counted]
        self._populations = np.append(~observer.family.signed, np.array(totals, bool))
        self._scales = jnp.array([subject.outside[name] if name else 1.0 for name in structure.scales], float)

    def _first(self) -> tuple[Belief, Course]:
        x0 = self._subject.x0
        belief = Belief(x0, jnp.zeros(len(x0), bool), jnp.zeros((len(x0), len(x0)))).in_logs(self._populations)
        return belief, Course.first(self._subject.t0, self._most_steps)

    def _moved(self, belief: Belief, course: Course, time: Scalar) -> tuple[Belief, Course]:
        belief, course = self._drift(belief, course, time)
        return belief.in_logs(self._populations).shifted(self._subject.family.signed, -1.0), course

    def _linearised(self, belief: Belief, time: Scalar) -> tuple[Vector, Matrix]:
        """Every column on its link's scale, and its slopes in the coordinates."""

        def linked(mean: State) -> tuple[Vector, Vector]:
            values = self._subject.columns(time, leave(mean, belief.log))
            etas = jnp.stack([link.of(value) for link, value in zip(self._filter.links, values)])
            return etas, etas

        return jax.jacfwd(linked, has_aux=True)(belief.mean)[::-1]

    def _observed(self, time: Scalar, belief: Belief, slot: tuple[Scalar, ...]) -> tuple[Belief, Seen]:
        number, y, trials = slot
        eta, slopes = (part[jnp.maximum(number, 0)] for part in self._linearised(belief, time))
        gain = (belief.covariance * slopes[None]).sum(axis=1)
        variance, s = jnp.maximum(slopes @ gain, 0.0), self._scales[jnp.maximum(number, 0)]

        def update(kind: Noise, link: Link) -> Update:
            return updated(Column(kind, y, trials), link, eta, variance, s)  # type: ignore[arg-type]

        def nothing() -> Update:
            return Update(*jnp.array([0.0, 0.0, 0.0, 1.0, 0.0]))

        pairs = list(zip(self._filter.kinds, self._filter.links))
        distinct = list(dict.fromkeys(pairs))
        branch = jnp.array([1 + distinct.index(pair) for pair in pairs] + [0])[number]
        effect = lax.switch(branch, [nothing, *(partial(update, *pair) for pair in distinct)])
        gain, slopes = (jnp.where(number >= 0, part, 0.0) for part in (gain, slopes))
        covariance = belief.covariance - effect.narrowing * gain[:, None] * gain[None]
        return Belief(belief.mean + effect.pull * gain, belief.log, covariance), Seen(
            eta, variance, slopes, gain, effect
        )

    def _with_start_blurred(self, seen: Seen) -> Seen:
        """With a least noise for the observations of a fitted initial state. They leave the belief as it is."""
        if not self._filter.fits_initial:
            return seen
        record, eta = self._record, seen.eta[0]
        first, is_later = jax.tree.map(lambda part: part[0], seen.update), self._ts > self._subject.t0
        for k, (kind, link) in enumerate(zip(self._filter.kinds, self._filter.links)):
            if kind not in GAUSSIAN:
                continue
            is_next = ((record.column == k) & is_later[:, None]).ravel()
            least = _AT_THE_START**2 * jnp.where(is_next.any(), seen.variance.ravel()[jnp.argmax(is_next)], 0.0)
            is_own = (record.column[0] == k) & ~is_later[0]
            column, own = Column(kind, jnp.where(is_own, record.y[0], 1.0), 1.0), jnp.where(is_own, eta, 0.0)  # type: ignore[arg-type]
            share = jnp.minimum(least / noise_variance(column, link, own, self._scales[k]), 1e30)
            factor = (1 + share ** (_SHARPNESS // 2)) ** (1 / _SHARPNESS)
            density = column.log_likelihood(link.back(own), self._scales[k] * factor)
            blurred = Update(density, first.pull, first.narrowing, first.variance * factor**2, first.residual / factor)
            first = choose(is_own, blurred, first)
        return seen._replace(update=jax.tree.map(lambda part, own: part.at[0].set(own), seen.update, first))

    def _at(self, time: Scalar, belief: Belief, record: Record) -> tuple[Belief, Seen]:
        """The belief after the observations of one time."""
        belief, seen = lax.scan(partial(self._observed, time), belief, record[:3])
        return belief.emptied(self._restarted(record)), seen

    def _restarted(self, record: Record) -> Flags:
        return jnp.append(np.zeros(self._filter.observer.family.n, bool), record.restarts)

    def forwards(self) -> tuple[Seen, Flag]:
        """Every observation's effect, and whether the equations could be solved."""

        def step(carried: tuple[Belief, Course], now: tuple[Scalar, Record]) -> tuple[Any, Seen]:
            belief, course = self._moved(*carried, now[0])
            belief, seen = self._at(now[0], belief, now[1])
            return (belief, course), seen

        (_, course), seen = lax.scan(step, self._first(), (self._ts, self._record))
        return self._with_start_blurred(seen), course.ok

    def smoothed(self) -> Smoothed:
        """Bryson and Frazier's smoother, which inverts no covariance."""

        def step(carried: tuple[Belief, Course], now: tuple[Scalar, Record]) -> tuple[Any, Any]:
            def moved(mean: State) -> tuple[State, tuple[Belief, Course]]:
                found = self._moved(carried[0]._replace(mean=mean), carried[1], now[0])
                return found[0].mean, found

            transition, (before, course) = jax.jacfwd(moved, has_aux=True)(carried[0].mean)
            after, seen = self._at(now[0], before, now[1])
            return (after, course), (transition, before, seen, self._restarted(now[1]), now[0])

        def back_through(later: tuple[State, Matrix], seen: Seen) -> tuple[tuple[State, Matrix], None]:
            pull, narrowing = seen.update.pull, seen.update.narrowing
            kept = np.eye(len(seen.gain)) - narrowing * seen.gain[:, None] * seen.slopes[None]
            own = narrowing * seen.slopes[:, None] * seen.slopes[None]
            return (pull * seen.slopes + later[0] @ kept, own + kept.T @ later[1] @ kept), None

        def step_back(later: tuple[State, Matrix], stored: Any) -> tuple[Any, tuple[Vector, Vector]]:
            """`later` has the `pull` and `narrowing` of all later observations, on the whole state."""
            transition, before, seen, restarted, time = stored
            kept = (~restarted).astype(float)
            later = kept * later[0], kept[:, None] * later[1] * kept[None]
            pull, narrowing = lax.scan(back_through, later, seen, reverse=True)[0]
            covariance = before.covariance - before.covariance @ narrowing @ before.covariance
            eta, slopes = self._linearised(before._replace(mean=before.mean + before.covariance @ pull), time)
            variance = jnp.maximum((slopes @ covariance * slopes).sum(axis=1), 0.0)
            return (pull @ transition, transition.T @ narrowing @ transition), (eta, variance)

        (last, course), stored = lax.scan(step, self._first(), (self._ts, self._record))
        nothing: tuple[State, Matrix] = jnp.zeros_like(last.mean), jnp.zeros_like(last.covariance)
        eta, variance = lax.scan(step_back, nothing, stored, reverse=True)[1]
        total = self._with_start_blurred(stored[2]).update.log_density.sum()
        return Smoothed(eta, variance, nan_unless(course.ok, total), last)
