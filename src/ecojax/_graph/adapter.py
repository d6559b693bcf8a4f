"""The one place that touches the form of JAX's traced programs. Run the tests on the newest JAX after changing it."""

import hashlib
import re
import weakref
from collections.abc import Callable, Hashable, Mapping, Sequence
from functools import cached_property, partial
from typing import Any, NamedTuple

import jax
import numpy as np
from jax.extend import core

from .._support.tracing import compiling

# Primitives that only call another program, and the names under which they hold it.
_CALLS = ("jit", "pjit", "closed_call", "core_call", "checkpoint", "remat2")
_BODIES = ("jaxpr", "call_jaxpr")
# These hold their derivative rules as objects that are new in every trace. A traced program no longer needs them.
_WITH_RULES = ("custom_jvp_call", "custom_vjp_call")
# The bodies of loops, and the primitives that make a jump out of floats.
_LOOP_BODIES = {"scan": "jaxpr", "while": "body_jaxpr"}
_JUMPS = ("lt", "le", "gt", "ge", "lt_to", "le_to", "floor", "ceil", "round", "sign", "rem", "argmax", "argmin")
# Where Python prints an object's place in memory.
_ADDRESS = re.compile(r"0x[0-9a-fA-F]+")


class Operation(NamedTuple):
    """One step of a traced program. `title` is the name of the function that a call came from.

    `operands` has their shapes.
    """

    name: str
    title: str
    settings: Mapping[str, Any]
    results: tuple[jax.ShapeDtypeStruct, ...]
    bind: Callable[..., list[Any]]
    operands: tuple[tuple[int, ...], ...] = ()

    @property
    def may_jump(self) -> bool:
        """Whether it gives whole numbers or truth values. A loop's counter does not count, but its comparisons do."""
        if self.name in _LOOP_BODIES:
            return _has_jump(self.settings[_LOOP_BODIES[self.name]])
        return any(isinstance(own.dtype, np.dtype) and own.dtype.kind in "iub" for own in self.results)


def _has_jump(program: Any) -> bool:
    for step in getattr(program, "jaxpr", program).eqns:
        is_jump = step.primitive.name in _JUMPS and step.invars[0].aval.dtype.kind == "f"
        settings = jax.tree.leaves(list(step.params.values()))
        if is_jump or any(_has_jump(own) for own in settings if isinstance(own, core.Jaxpr | core.ClosedJaxpr)):
            return True
    return False


def count_operations(program: Any) -> int:
    """The steps of a traced program, with those of the programs that it calls in place of the calls."""
    total = 0
    for step in getattr(program, "jaxpr", program).eqns:
        bodies = [step.params[name] for name in _BODIES if name in step.params]
        total += count_operations(bodies[0]) if bodies else 1
    return total


class Traced:
    """A function as JAX traced it. Two are equal if they compute the same from the same constants.

    Attributes:
        shapes: The shapes and types of the results.
    """

    def __init__(self, fn: Callable[..., Any], *examples: Any) -> None:
        # JAX remembers the trace of a function by its identity, so it gets a new one.
        with compiling():
            self._program, self.shapes = jax.make_jaxpr(lambda *args: fn(*args), return_shape=True)(*examples)
        self._results = jax.tree.structure(self.shapes)
        self._key = _Key(jax.tree.structure(examples), self._results, _describe(self._program))

    def __hash__(self) -> int:
        return hash(self._key)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Traced) and self._key == other._key

    def __call__(self, *args: Any) -> Any:
        return jax.tree.unflatten(self._results, core.jaxpr_as_fun(self._program)(*jax.tree.leaves(args)))

    def resembles(self, other: "Traced") -> bool:
        """Whether two print alike and have equal constants. Callbacks that are made anew in each trace are unequal."""
        texts = [_ADDRESS.sub("", str(traced._program)) for traced in (self, other)]
        return texts[0] == texts[1] and _describe(self.constants) == _describe(other.constants)

    @property
    def fingerprint(self) -> str:
        """Text that differs between programs that differ, and is usually the same for one program in two processes."""
        return self._key.digest

    def with_arguments_of(self, title: str, *args: Any) -> tuple[Any, list[Any]]:
        """The results of a call, and the argument of each call with some title that it makes outside its loops."""
        found = []

        def run(program: Any, inputs: Sequence[Any]) -> list[Any]:
            jaxpr = getattr(program, "jaxpr", program)
            values = dict(zip((*jaxpr.constvars, *jaxpr.invars), (*getattr(program, "consts", ()), *inputs)))

            def read(variable: Any) -> Any:
                return variable.val if isinstance(variable, core.Literal) else values[variable]

            for step in jaxpr.eqns:
                operands, body = [read(variable) for variable in step.invars], _called_by(step)
                if step.params.get("name") == title:
                    found.extend(operands)
                is_opened = body is not None and _makes_call(body, title)
                values.update(zip(step.outvars, run(body, operands) if is_opened else _bind(step, *operands)))
            return [read(variable) for variable in jaxpr.outvars]

        return jax.tree.unflatten(self._results, run(self._program, jax.tree.leaves(args))), found

    def repeats_result(self, place: int) -> bool:
        """Whether one of the arrays among the results stands there more than once."""
        results = self._program.jaxpr.outvars
        return sum(result is results[place] for result in results) > 1

    def unguarded_uses(self, flag: int) -> list[bool]:
        """For each array among the results, whether it depends on the step that made a flag, but not on the flag.

        `flag` is the place of another such array.
        """
        program = self._program.jaxpr
        source = program.outvars[flag]
        affected: set[Any] = set()
        guarded: set[Any] = set()
        for step in program.eqns:
            operands = [variable for variable in step.invars if not isinstance(variable, core.Literal)]
            if any(variable is source for variable in step.outvars):
                affected.update(step.outvars)
                guarded.add(source)
            for reached in (affected, guarded):
                if not reached.isdisjoint(operands):
                    reached.update(step.outvars)
        unguarded = affected - guarded
        return [not isinstance(result, core.Literal) and result in unguarded for result in program.outvars]

    @property
    def constants(self) -> tuple[Any, ...]:
        """The arrays that the function closed over, which may belong to a caller's transformation."""
        return tuple(self._program.consts)

    @property
    def reads_last_input(self) -> bool:
        """False if the results certainly do not depend on the last array among the arguments."""
        program = self._program.jaxpr
        used = (*program.outvars, *(own for step in program.eqns for own in step.invars))
        return any(own is program.invars[-1] for own in used)

    def with_constants(self, constants: Sequence[Any], *args: Any) -> Any:
        """A call with other `constants`."""
        program = core.ClosedJaxpr(self._program.jaxpr, list(constants))
        return jax.tree.unflatten(self._results, core.jaxpr_as_fun(program)(*jax.tree.leaves(args)))

    def interpret(
        self,
        inputs: Sequence[Any],
        apply: Callable[[Operation, list[Any]], list[Any]],
        whole: Sequence[str] = (),
        values_only: bool = False,
    ) -> list[Any]:
        """The results, with `apply` in place of each operation. Calls are opened, unless their title is in `whole`.

        For `values_only`, whatever changes nothing but derivatives is passed over.
        """
        calls = (*_CALLS, *_WITH_RULES) if values_only else _CALLS

        def run(program: Any, inputs: Sequence[Any]) -> list[Any]:
            jaxpr = getattr(program, "jaxpr", program)
            values = dict(zip((*jaxpr.constvars, *jaxpr.invars), (*getattr(program, "consts", ()), *inputs)))

            def read(variable: Any) -> Any:
                return np.asarray(variable.val) if isinstance(variable, core.Literal) else values[variable]

            for step in jaxpr.eqns:
                operation, operands = _operation(step), [read(variable) for variable in step.invars]
                if values_only and operation.name == "stop_gradient":
                    results = operands
                elif operation.name in calls and operation.title not in whole:
                    results = run(next(step.params[name] for name in _BODIES if name in step.params), operands)
                elif operation.name == "cond":
                    results = _either(
                        step, operands[0], [run(own, operands[1:]) for own in step.params["branches"]], apply
                    )
                else:
                    results = apply(operation, operands)
                values.update(zip(step.outvars, results))
            return [read(variable) for variable in jaxpr.outvars]

        return run(self._program, inputs)


def _called_by(step: Any) -> Any:
    """The program that a step only calls, or None."""
    return next(step.params[name] for name in _BODIES if name in step.params) if step.primitive.name in _CALLS else None


def _makes_call(program: Any, title: str) -> bool:
    return any(
        step.params.get("name") == title or (body := _called_by(step)) is not None and _makes_call(body, title)
        for step in getattr(program, "jaxpr", program).eqns
    )


def _bind(step: Any, *operands: Any) -> list[Any]:
    results = step.primitive.bind(*operands, **step.primitive.get_bind_params(step.params))
    return list(results) if step.primitive.multiple_results else [results]


def _either(
    step: Any, index: Any, branches: list[list[Any]], apply: Callable[[Operation, list[Any]], list[Any]]
) -> list[Any]:
    """The results of `lax.cond` from those of all its branches, as `jnp.where` would give them."""

    def bind(which: Any, *cases: Any) -> list[Any]:
        return [jax.lax.select_n(which, *cases)]

    shapes = _operation(step).results
    return [
        apply(Operation("select_n", "", {}, (shape,), bind), [index, *own])[0] for shape, *own in zip(shapes, *branches)
    ]


def _operation(step: Any) -> Operation:
    body = step.params.get("call_jaxpr")
    title = step.params.get("name") or (getattr(body, "jaxpr", body).debug_info.func_name if body else "")
    results = tuple(jax.ShapeDtypeStruct(v.aval.shape, v.aval.dtype) for v in step.outvars)
    return Operation(
        step.primitive.name,
        str(title),
        step.params,
        results,
        partial(_bind, step),
        tuple(v.aval.shape for v in step.invars),
    )


class _Key:
    """A tuple that is hashed once, however deeply such keys nest."""

    def __init__(self, *parts: Hashable) -> None:
        self._parts, self._hash = parts, hash(parts)

    def __hash__(self) -> int:
        return self._hash

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Key) and self._hash == other._hash and self._parts == other._parts

    @cached_property
    def digest(self) -> str:
        """A hash of the parts that leaves out where they lie in memory."""

        def text(part: Hashable) -> str:
            if isinstance(part, _Key):
                return part.digest
            return f"({','.join(map(text, part))})" if isinstance(part, tuple) else repr(part)

        return hashlib.sha256(re.sub(r" at 0x[0-9a-fA-F]+", "", text(self._parts)).encode()).hexdigest()


# JAX reuses the program of a jitted function, so only the outermost steps of a new trace are described anew.
_described: weakref.WeakKeyDictionary[Any, _Key] = weakref.WeakKeyDictionary()


def _describe(value: Any) -> Hashable:
    """A key for a program or one of its settings. What is not understood equals only itself, or nothing."""
    if isinstance(value, core.Jaxpr | core.ClosedJaxpr):
        jaxpr = getattr(value, "jaxpr", value)
        if jaxpr not in _described:
            _described[jaxpr] = _describe_steps(jaxpr)
        return _described[jaxpr], _describe(getattr(value, "consts", ()))
    if isinstance(value, tuple | list):
        return tuple(map(_describe, value))
    if isinstance(value, jax.core.Tracer):
        return object()
    if isinstance(value, jax.Array) and jax.dtypes.issubdtype(value.dtype, jax.dtypes.prng_key):
        with jax.ensure_compile_time_eval():
            return str(value.dtype), _describe(jax.random.key_data(value))
    if isinstance(value, int | float | complex) or hasattr(value, "__array__") and not isinstance(value, type):
        array = np.asarray(value)
        return array.shape, array.dtype, hashlib.sha256(array.tobytes()).digest()
    try:
        hash(value)
    except TypeError:
        return object()
    return value


def _describe_steps(jaxpr: Any) -> _Key:
    numbers = {variable: k for k, variable in enumerate((*jaxpr.constvars, *jaxpr.invars))}

    def operand(variable: Any) -> Hashable:
        return (variable.aval, _describe(variable.val)) if isinstance(variable, core.Literal) else numbers[variable]

    steps = []
    for step in jaxpr.eqns:
        names = ("call_jaxpr",) if step.primitive.name in _WITH_RULES else sorted(step.params)
        settings = tuple((name, _describe(step.params[name])) for name in names)
        steps.append((step.primitive, settings, tuple(map(operand, step.invars))))
        numbers.update({variable: -(len(numbers) + k + 1) for k, variable in enumerate(step.outvars)})
    return _Key(tuple(v.aval for v in jaxpr.invars), tuple(steps), tuple(map(operand, jaxpr.outvars)))
