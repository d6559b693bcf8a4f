"""The numbers that a model's formulas for the start give."""

from collections.abc import Collection, Mapping
from contextlib import nullcontext
from typing import TYPE_CHECKING, Any

import jax
import numpy as np

from .._support.arrays import Floats, State
from .._support.errors import InputError
from .._support.tracing import is_traced, namespace
from .base import as_parameter
from .expression import EXACT_ZEROS, evaluate
from .groups import blocks_of, by_block
from .numbers import with_values
from .start_formulas import StartFormula

if TYPE_CHECKING:
    from .equations import EquationModel


def completed(model: "EquationModel", given: Mapping[str, Any], parameters: Collection[str] = ()) -> dict[str, Any]:
    """Some initial values, with those that formulas give from them, and so with some `parameters`."""
    found, states = dict(given), blocks_of(model.states).keys()
    for formula in model._program.starts:
        is_wanted = formula.name in parameters or formula.name in states and formula.name not in found
        if not (is_wanted and formula.needs & states <= found.keys()):
            continue
        known = {name: as_parameter(name, found[name]) for name in formula.needs & found.keys()}
        # Plain numbers give a plain number, even while a caller is being traced.
        with nullcontext() if is_traced(model, known) else jax.ensure_compile_time_eval():
            scope = model._scope({**known, "t": 0.0, EXACT_ZEROS: True}, wanted=formula.needs)
            found[formula.name] = evaluate(formula.tree, scope, model._program.varying)
    return found


def initial_state(model: "EquationModel") -> State:
    """The initial state at the parameters as they stand."""
    return _initial_with(model, completed(model, _given(model)))


def all_numbers(model: "EquationModel") -> tuple[dict[str, Floats], State]:
    """The parameters that follow a formula, and the initial state. Both are checked, unless they are traced."""
    parameters = model._following & model.parameters.keys()
    values = completed(model, _given(model), parameters)
    for formula in model._program.starts:
        if formula.name in model._following and not is_traced(values[formula.name]):
            _require_usable(model, formula, float(values[formula.name]))
    return {name: as_parameter(name, values[name]) for name in parameters}, _initial_with(model, values)


def _given(model: "EquationModel") -> dict[str, Floats]:
    blocks = by_block(model.states, model._initial)
    return {name: value for name, value in blocks.items() if name not in model._following}


def _initial_with(model: "EquationModel", values: Mapping[str, Any]) -> State:
    """The initial state with these values for the states that follow a formula."""
    with_formulas = model._following & {formula.name for formula in model._program.starts}
    if not (places := [k for k, state in enumerate(model.states) if state in with_formulas]):
        return model._initial
    xp = namespace(model._initial, values)
    return with_values(model._initial, np.array(places), xp.stack([values[model.states[k]] for k in places]), xp)


def _require_usable(model: "EquationModel", formula: StartFormula, value: float) -> None:
    is_population = formula.name in (model.states if model.positive is True else model.positive or ())
    if not np.isfinite(value) or value < 0 and is_population:
        reason = "a population cannot be negative" if np.isfinite(value) else "it must be finite"
        raise InputError(f"By its formula {formula.text[:200]}, {formula.name} starts at {value:g}, but {reason}.")
