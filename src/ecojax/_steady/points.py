"""Special points, and solving for them."""

from functools import partial
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from .._models.base import Model
from .._models.family import Family, flatten
from .._models.names import resolve
from .._numerics.forms import along
from .._numerics.kernel import compiled
from .._numerics.linear import eigenvalues, left_null_vector, solve
from .._numerics.newton import root
from .._support.errors import InputError
from .._support.files import PathLike, write_json
from .._support.tables import listing, named, show, table
from .._support.tracing import Numeric, is_single, is_traced, namespace, nan_unless, on_host
from .chart import field, jacobian
from .equilibria import stays_on_face
from .systems import BLOCKS, Setting, oscillation, residual, take_apart

_NOT_CONVERGED, _NEUTRAL_SADDLE, _DEGENERATE = 1, 2, 3
MESSAGES = {
    _NOT_CONVERGED: "Newton's method found no such point nearby on this face. Start closer, or look with ej.diagram.",
    _NEUTRAL_SADDLE: (
        "The point nearby is a neutral saddle, with real eigenvalues of opposite sign, and not a Hopf point."
    ),
    _DEGENERATE: "The point is degenerate in this model: the branches no longer cross, or the eigenvalues do not move.",
}


class Anchor(NamedTuple):
    """What solving for a point again starts from."""

    setting: Setting
    z: Numeric


class Point(eqx.Module):
    """A special point. `point["S"]` is one density there.

    Attributes:
        kind: "hopf", "fold" or "branch" for an equilibrium; "cycle_fold", "cycle_branch", "period_doubling", "torus" or
            "homoclinic" for a cycle; "bautin", "bogdanov_takens", "cusp", "zero_hopf" or "double_hopf" on a curve.
        parameters: The names of the parameters that were solved for. `parameter` is the first, and `value` its value.
        state: The equilibrium, or a state on the cycle.
        model: The model at the point.
        invaders: At an invasion threshold, the states that invade.
        direction: +1 if the invaders grow, or the equilibria or cycles of a fold exist, above the value; -1 if below.
        ok: Whether the solve succeeded. If not, the numbers are NaN.
    """

    kind: str = eqx.field(static=True)
    parameters: tuple[str, ...] = eqx.field(static=True)
    invaders: tuple[str, ...] = eqx.field(static=True)
    state: Numeric
    model: Model
    direction: Numeric
    ok: Numeric
    _anchor: Any

    def __getitem__(self, state: str) -> Numeric:
        states = self.model.states
        return self.state[..., states.index(resolve("state", state, states))]

    @property
    def parameter(self) -> str:
        """The name of the parameter, or of the first of two."""
        return self.parameters[0]

    @property
    def value(self) -> Numeric:
        """The value of `parameter`."""
        return self.model.parameters[self.parameter]

    @property
    def values(self) -> dict[str, Numeric]:
        """The value of each of `parameters`."""
        return {name: self.model.parameters[name] for name in self.parameters}

    @property
    def present(self) -> tuple[str, ...]:
        """The states that are present."""
        return tuple(
            name for name, there in zip(self.model.states, np.asarray(self._anchor.setting.chart.present)) if there
        )

    @property
    def description(self) -> str:
        """What happens here, in words."""
        where, side = named(self.parameters, self.values.values()), "above" if self.direction > 0 else "below"
        if len(self.parameters) > 1:
            return f"{_TWO_PARAMETERS[self.kind]} at {where}"
        if self.invaders:
            names, other = listing(self.invaders), "below" if self.direction > 0 else "above"
            dies = "dies" if len(self.invaders) == 1 else "die"
            return (
                f"{names} can invade {side} {where}, and {dies} out {other} it, on the {self._subject} of "
                f"{listing(self.present)}"
            )
        return _ONE_PARAMETER[self.kind].format(where=where, side=side, who=listing(self.present))

    @property
    def _subject(self) -> str:
        return "equilibrium"

    def _details(self) -> dict[str, Any]:
        return {}

    def _record(self) -> dict[str, Any]:
        common = {"kind": self.kind, "values": self.values, "state": self.state, "invaders": self.invaders}
        return {**common, **self._details(), "description": self.description}

    def to_json(self, path: PathLike | None = None) -> str:
        """The JSON text, which is also written to `path` if that is given."""
        return write_json(
            "point", 1, {"states": self.model.states, "parameters": self.model.parameters, **self._record()}, path
        )

    def __repr__(self) -> str:
        if not is_single(self):
            return f"{self.kind} points in {', '.join(self.parameters)}, shape {np.shape(self.ok)}"
        rows = [
            ("kind", self.kind),
            *self.values.items(),
            ("state", named(self.model.states, self.state, 10)),
            *self._details().items(),
        ]
        return table(None, rows, 10) + (f"\n{self.description}" if self.ok else "")


_ONE_PARAMETER = {
    "fold": "two equilibria of {who} meet and vanish; they exist {side} {where}",
    "branch": "two branches of equilibria cross at {where}",
    "cycle_fold": "two cycles of {who} meet and vanish; they exist {side} {where}",
    "cycle_branch": "two branches of cycles cross at {where}",
    "period_doubling": "the cycle of {who} doubles its period at {where}",
    "torus": "the cycle of {who} gains a second frequency at {where}",
    "homoclinic": "the cycle of {who} ends in a loop through one or more equilibria at {where}, with unbounded period",
}
_TWO_PARAMETERS = {
    "bautin": "the Hopf point changes between supercritical and subcritical",
    "bogdanov_takens": "a Hopf curve ends on a fold or invasion curve",
    "cusp": "two fold curves meet",
    "zero_hopf": "a Hopf point coincides with a fold or an invasion",
    "double_hopf": "two Hopf points coincide",
}


class HopfPoint(Point):
    """A Hopf point: a `Point` with the following as well.

    Attributes:
        omega: The angular frequency.
        transversality: d(Re λ)/dp along the branch of equilibria.
        l1: The first Lyapunov coefficient, in Kuznetsov's convention. Negative is supercritical.
        cycle_stable: Whether the new cycle is stable, in every direction and against invasion.
        direction: +1 if the cycle exists above the value and -1 if below. `side` says so in a word.
    """

    omega: Numeric
    transversality: Numeric
    l1: Numeric
    cycle_stable: Numeric

    @property
    def period(self) -> Numeric:
        """The period of the cycle at its birth."""
        return 2 * np.pi / self.omega

    @property
    def side(self) -> str:
        """Where the cycle exists: "above" or "below" the value, or "undecided" if l1 is zero."""
        return "above" if self.direction > 0 else "below" if self.direction < 0 else "undecided"

    @property
    def description(self) -> str:
        where, who = f"{self.parameter} = {show(self.value)}", listing(self.present)
        if self.side == "undecided":
            return f"oscillations of {who} start to grow at {where}; l1 is zero, so it does not decide about a cycle"
        cycle = "a stable" if self.cycle_stable else "an unstable"
        return f"{cycle} cycle of {who} appears {self.side} {where} ({'super' if self.l1 < 0 else 'sub'}critical)"

    def _details(self) -> dict[str, Any]:
        return {
            name: getattr(self, name) for name in ("omega", "period", "transversality", "l1", "side", "cycle_stable")
        }


def model_at(model: Model, family: Family, theta: Numeric) -> Model:
    """`model` with other numbers, and its own initial state."""
    changed = family.model(theta if is_traced(theta) else np.asarray(theta))
    return changed._with_fields({"_initial": model._initial})


def system_of(kind: str, invaders: tuple[str, ...]) -> str:
    """The defining system of a kind of point."""
    return {"fold": "real", "branch": "real" if invaders else "cross"}.get(kind, kind)


def solve_point(
    model: Model,
    family: Family,
    kind: str,
    names: tuple[str, ...],
    setting: Setting,
    z: Numeric,
    invaders: tuple[str, ...] = (),
) -> tuple[Point, Numeric]:
    """The special point near the unknowns z, and a status."""
    status, ok, theta, state, anchor, extras = _solve(family, system_of(kind, invaders), setting, z)
    cls = HopfPoint if kind == "hopf" else Point
    return cls(kind, names, invaders, state, model_at(model, family, theta), extras[0], ok, anchor, *extras[1:]), status


def same_structure(point: Point, model: Model) -> None:
    """Refuse a model in which a point means nothing."""
    if model.states != point.model.states or list(model.parameters) != list(point.model.parameters):
        raise InputError(
            "The point belongs to a model with other states or parameters. "
            "Make the new model with point.model.replace(...)."
        )


def resolve_point(point: Point, model: Model) -> tuple[Any, Numeric]:
    """The same point of an equilibrium in a nearby model, and a status."""
    family, theta = flatten(model)
    same_structure(point, model)
    setting, z = on_host(point._anchor)
    xp = namespace(theta, setting)
    free = (setting.places[:, None] == np.arange(family.size)[None]).any(axis=0)
    return solve_point(
        model,
        family,
        point.kind,
        point.parameters,
        setting._replace(theta=xp.where(free, setting.theta, theta)),
        z,
        point.invaders,
    )


@compiled(static=2)
def _solve(family: Family, system: str, setting: Setting, z: Numeric) -> tuple[Any, ...]:
    z, ok = root(partial(residual, family, system), z, setting)
    u, theta, unknowns = take_apart(family, setting, z)
    extras: tuple[Any, ...] = (jnp.zeros(()),)
    regular = jnp.abs(unknowns[0][-1]) < 1e-8 if system == "cross" else True
    oscillates = jnp.all(
        jnp.array(
            [
                y[-1] > 1e-9
                for kind, y in zip(BLOCKS[system], unknowns)
                if kind == "pair" and system != "bogdanov_takens"
            ],
            dtype=bool,
        )
    )
    if system == "hopf":
        extras = _hopf_details(family, setting, z)
        regular = jnp.isfinite(extras[2]) & (jnp.abs(extras[2]) * setting.units[0] > 1e-11 * extras[1])
    elif system == "real":
        extras = (_direction(family, setting, z),)
    ok &= stays_on_face(family, setting.chart, theta, u)
    status = jnp.select([~ok, ~oscillates, ~jnp.asarray(regular)], [_NOT_CONVERGED, _NEUTRAL_SADDLE, _DEGENERATE], 0)
    ok = status == 0
    moved = jnp.any(setting.places[:, None] == np.arange(family.size)[None], axis=0)
    anchor = Anchor(setting._replace(theta=theta), z.at[family.n : family.n + len(setting.places)].set(0.0))
    state, extras = nan_unless(ok, (setting.chart.state(family, u), extras))
    extras = tuple(e & ok if e.dtype == bool else e for e in extras)
    return status, ok, jnp.where(moved, nan_unless(ok, theta), theta), state, jax.lax.stop_gradient(anchor), extras


def _hopf_details(family: Family, setting: Setting, z: Numeric) -> tuple[Numeric, ...]:
    chart, n = setting.chart, family.n
    u, theta, _ = take_apart(family, setting, z)
    omega, q, p, l1, matrix = oscillation(family, z, setting)

    def rates(both: Numeric) -> Numeric:
        return field(family, chart, both[n:], both[:n])

    # d lambda/dp = p (dA/dp) q, with A differentiated along the branch of equilibria.
    both, push = jnp.concatenate([u, theta]), (np.arange(family.size) == setting.places[0]).astype(float)
    drift = -solve(matrix, along(rates, jnp.concatenate([jnp.zeros(n), push]))(both))
    parts = jnp.concatenate([jnp.stack([q.real, q.imag]), jnp.zeros((2, family.size))], axis=1)
    real, imaginary = jax.vmap(lambda v: along(along(rates, v), jnp.concatenate([drift, push]))(both))(parts)
    transversality = p.real @ real - p.imag @ imaginary
    others = jax.lax.stop_gradient(jacobian(family, chart, theta, u) - 2 * omega * jnp.outer(q, p).real)
    others = jnp.where(chart.present[:, None] == chart.present[None], jnp.nan_to_num(others), 0.0)
    decided = jnp.abs(l1) > 1e-13
    stable = decided & (l1 < 0) & jnp.all(eigenvalues(others).real < 0)
    length = jnp.sum(chart.widths(family, u) ** 2 * (q.real**2 + q.imag**2))
    return -jnp.sign(l1 * transversality) * decided, omega, transversality, l1 / length, stable


def _direction(family: Family, setting: Setting, z: Numeric) -> Numeric:
    """The side of a fold on which its equilibria exist, or of a threshold on which the invader grows."""
    setting, z = jax.lax.stop_gradient((setting, z))
    n = family.n
    slopes = jax.jacfwd(partial(residual, family, "real"))(z, setting)
    # Shifting the eigenvalue from zero moves the state along v to first order, and an invasion threshold with it.
    v = z[n + 1 :]
    change = solve(slopes, jnp.concatenate([jnp.zeros(n), v, jnp.zeros(1)]))
    left = left_null_vector(slopes[:n, :n])
    bend = left @ (slopes[n : 2 * n, :n] @ v)
    is_fold = jnp.any(setting.blocks[0].mask & setting.chart.present)
    return jnp.sign(jnp.where(is_fold, -bend * (left @ slopes[:n, n]), change[n]))
