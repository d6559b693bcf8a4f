"""A generated model with its answers, which come from its construction, SymPy and SciPy; and other spellings of it."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np
import sympy

import ecojax as ej


@dataclass(frozen=True)
class Case:
    """`equilibria` and `r0` take the parameters. `conserved` lists the states of each conserved sum."""

    title: str
    equations: dict
    definitions: dict
    parameters: dict
    initial: dict
    conserved: list
    infected: list
    counted: str
    parameter: str
    range: tuple
    equilibria: Callable
    r0: Callable
    options: dict = field(default_factory=dict)

    def parsed(self, text):
        names = {name: sympy.Symbol(name) for name in (*self.equations, *self.definitions, *self.parameters)}
        expression = sympy.sympify(text, names)
        for _ in self.definitions:
            expression = expression.subs({names[k]: sympy.sympify(v, names) for k, v in self.definitions.items()})
        return expression

    @cached_property
    def _compiled(self):
        states, rates = sympy.symbols(list(self.equations)), sympy.Matrix([*map(self.parsed, self.equations.values())])
        arguments = [states, sympy.symbols(list(self.parameters))]
        return sympy.lambdify(arguments, rates), sympy.lambdify(arguments, rates.jacobian(states))

    def rates(self, x, parameters):
        return self._compiled[0](x, list(parameters.values())).ravel()

    def eigenvalues(self, state, parameters):
        """Those at fixed totals, by decreasing real part. None at an origin where the equations divide by zero."""
        names = list(self.equations)
        with np.errstate(all="ignore"):
            matrix = self._compiled[1](np.array([state[name] for name in names]), list(parameters.values()))
        if not np.isfinite(matrix).all():
            return None
        kept = list(range(len(names)))
        for members in self.conserved:
            first, *others = (names.index(name) for name in members)
            matrix[:, others] -= matrix[:, [first]]
            kept.remove(first)
        values = np.linalg.eigvals(matrix[np.ix_(kept, kept)])
        return values[np.argsort(-values.real)]


def respelled(case, random):
    """The same model as someone else might type it, and the names of the changes."""
    equations, definitions, initial, changes = dict(case.equations), case.definitions, dict(case.initial), []

    def sometimes(change):
        changes.extend([change] * (random.random() < 0.45))
        return change in changes

    if sometimes("counter"):
        equations["Cases"], initial["Cases"] = case.counted, 0.0
    if sometimes("written out"):
        tidy = sympy.expand_mul if sometimes("multiplied out") else lambda expression: expression
        equations, definitions = {name: str(tidy(case.parsed(text))) for name, text in equations.items()}, {}
    if sometimes("reordered"):
        equations = {name: equations[name] for name in random.permutation(list(equations)).tolist()}
    if sometimes("zeros") and case.options.get("fillable"):
        for name, source in case.options["fillable"].items():
            initial[source] += initial[name]
            initial[name] = 0.0
    model = ej.from_equations(equations, case.parameters, definitions=definitions, initial=initial)
    return model, replace(case, initial=initial), changes
