"""Special points as users see them."""

from dataclasses import replace
from typing import Any

import equinox as eqx
import numpy as np

from .._models.base import Model
from .._models.family import value_of
from .._models.groups import in_words, pick
from .._models.recipes import model_record
from .._structure.varied import Varied
from .._support.arrays import Flag, Floats, Scalar, State
from .._support.files import PathLike, write_json
from .._support.notebook import as_html
from .._support.tables import named, show, table
from .._support.tracing import is_single
from .kinds import Kind


class Point(eqx.Module):
    """A special point. `point["S"]` is one density there.

    Attributes:
        kind: "hopf", "fold", "branch" or "border" for an equilibrium; "cycle_fold", "cycle_branch", "period_doubling",
            "torus", "homoclinic", "heteroclinic" or "saddle_node_on_cycle" for a cycle; "bautin", "bogdanov_takens",
            "cusp", "zero_hopf" or "double_hopf" on a curve.
        parameters: The parameters or initial values that were solved for. `parameter` is the first, and `value` its
            value.
        state: The equilibrium, or a state on the cycle.
        model: The model at the point.
        invaders: At an invasion threshold, the states that invade.
        direction: +1 if the invaders grow, or the equilibria or cycles of a fold exist, above the value; -1 if below.
        ok: Whether the solve succeeded. If not, the numbers are NaN.
    """

    kind: str = eqx.field(static=True)
    parameters: tuple[str, ...] = eqx.field(static=True)
    invaders: tuple[str, ...] = eqx.field(static=True)
    state: State
    model: Model
    direction: Scalar
    ok: Flag
    _anchor: Any

    def __getitem__(self, state: str) -> Floats:
        states = self.model.states
        return pick(self.state, states, state)

    @property
    def parameter(self) -> str:
        """The name of the parameter, or of the first of two."""
        return self.parameters[0]

    @property
    def value(self) -> Floats:
        """The value of `parameter`."""
        return value_of(self.model, self.parameter)

    @property
    def values(self) -> dict[str, Floats]:
        """The value of each of `parameters`."""
        return {name: value_of(self.model, name) for name in self.parameters}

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
            return f"{TWO_PARAMETERS[Kind(self.kind)]} at {where}"
        cast = self.model._cast
        if self.invaders:
            names, other = in_words(self.invaders, self.model.states), "below" if self.direction > 0 else "above"
            dies = "dies" if len(self.invaders) == 1 else "die"
            is_empty = not (self.present or cast.is_disease_free(()))
            residents = "in an empty habitat" if is_empty else f"on {cast.the(self._subject, self.present)}"
            return f"{names} can invade {side} {where}, and {dies} out {other} it, {residents}"
        one, several = cast.the(self._subject, self.present), cast.subject(self._subject, self.present, 2)
        return _ONE_PARAMETER[Kind(self.kind)].format(where=where, side=side, one=one, several=several)

    @property
    def _subject(self) -> str:
        return "equilibrium"

    def _details(self) -> dict[str, Any]:
        return {}

    def _record(self) -> dict[str, Any]:
        fields = ("kind", "values", "state", "invaders", "present", "direction", "description")
        return {name: getattr(self, name) for name in fields} | self._details()

    def to_json(self, path: PathLike | None = None) -> str:
        """The JSON text, which is also written to `path` if that is given."""
        return write_json("point", 1, {**model_record(self.model), **self._record()}, path)

    def _repr_html_(self) -> str:
        return as_html(self)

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
    Kind.FOLD: "two {several} meet and vanish; they exist {side} {where}",
    Kind.BRANCH: "two branches of equilibria cross at {where}",
    Kind.CYCLE_FOLD: "two {several} meet and vanish; they exist {side} {where}",
    Kind.CYCLE_BRANCH: "two branches of cycles cross at {where}",
    Kind.PERIOD_DOUBLING: "{one} doubles its period at {where}",
    Kind.TORUS: "{one} gains a second frequency at {where}",
    Kind.HOMOCLINIC: "{one} ends in a homoclinic loop through one saddle at {where}",
    Kind.HETEROCLINIC: "{one} ends in a heteroclinic cycle through several saddles at {where}",
    Kind.SADDLE_NODE_ON_CYCLE: "{one} ends at {where}, where a saddle-node appears on it",
}
TWO_PARAMETERS = {
    Kind.BAUTIN: "the Hopf point changes between supercritical and subcritical",
    Kind.BOGDANOV_TAKENS: "a Hopf curve ends on a fold or invasion curve",
    Kind.CUSP: "two fold curves meet",
    Kind.ZERO_HOPF: "a Hopf point coincides with a fold or an invasion",
    Kind.DOUBLE_HOPF: "two Hopf points coincide",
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

    omega: Scalar
    transversality: Scalar
    l1: Scalar
    cycle_stable: Flag

    @property
    def period(self) -> Scalar:
        """The period of the cycle at its birth."""
        return 2 * np.pi / self.omega

    @property
    def side(self) -> str:
        """Where the cycle exists: "above" or "below" the value, or "undecided" if l1 is zero."""
        return "above" if self.direction > 0 else "below" if self.direction < 0 else "undecided"

    @property
    def description(self) -> str:
        where, who = f"{self.parameter} = {show(self.value)}", in_words(self.present, self.model.states)
        subject = self.model._cast.subject("cycle", self.present)
        if self.side == "undecided":
            return f"oscillations of {who} start to grow at {where}; l1 does not decide about a cycle"
        stability = "a stable" if self.cycle_stable else "an unstable"
        return f"{stability} {subject} appears {self.side} {where} ({'super' if self.l1 < 0 else 'sub'}critical)"

    def _details(self) -> dict[str, Any]:
        return {
            name: getattr(self, name) for name in ("omega", "period", "transversality", "l1", "side", "cycle_stable")
        }


def at_exact_zero(point: Point, varied: Varied) -> Point:
    """A point that was solved for the free names, with 0 for any value that only rounding error keeps from it."""
    values = np.array([float(value) for value in point.values.values()])
    exact = varied.with_exact_zeros(values)
    return point if (exact == values).all() else replace(point, model=varied.model_at(varied.theta_with(exact)))
