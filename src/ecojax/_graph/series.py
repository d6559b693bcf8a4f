"""The recurrence for the Taylor coefficients of a solution, made from the graph of its rates.

Each elementary function is treated as one more state, whose rate follows from the chain rule. What remains is sums,
products and quotients. With c = a b, coefficient k of c is a_0 b_k + a_k b_0 plus a *middle sum* of a_j b_(k-j) over
0 < j < k, which needs only the earlier orders. A quotient is the same equation solved for one factor.
"""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

from . import nodes
from .calculus import chain, factored, with_safe_ratios
from .nodes import DIVISIONS, ONE, SMOOTH_FUNCTIONS, SWITCHES, TIME, ZERO, Node, Op, in_order, make, rewritten
from .program import Program

# Functions that change over a few units of their argument, and are flat or tiny far from there.
_LEVELLING = frozenset({Op.EXP, Op.EXPM1, Op.LOGISTIC, Op.TANH, Op.ARCTAN, Op.COSH, Op.SINH})
# A higher power of something that depends on the time can be a pulse, of which a series has no warning.
_HIGHEST_TIMED_POWER = 8
_FUNCTIONS = frozenset({*SMOOTH_FUNCTIONS, Op.POWER})


class Recurrence(NamedTuple):
    """How the coefficients follow from each other. All numbers are places among the steps of `program`.

    Attributes:
        constants: What depends on the parameters alone. These are the parameters of `program`.
        program: The rates and all that is watched, from the states and the time.
        varies: For each step, whether it has coefficients beyond the first.
        integrated: The steps that are integrated, and the steps of their `rates`. The states come first.
        growth: Each state's rate divided by that state.
        pairs: The two series of each middle sum.
        arguments: The arguments of functions that level off. `denominators` are the sums that are divided by.
        at_a_point: The states' rates, `growth`, `arguments` and `denominators` alone.
    """

    constants: Program
    program: Program
    varies: tuple[bool, ...]
    integrated: tuple[int, ...]
    rates: tuple[int, ...]
    growth: tuple[int, ...]
    pairs: tuple[tuple[int, int], ...]
    arguments: tuple[int, ...]
    denominators: tuple[int, ...]
    at_a_point: Program


def has_series(rates: Sequence[Node]) -> bool:
    """Whether the rates are analytic, and hide nothing that the guards of a Taylor step would miss."""

    def is_awkward(node: Node) -> bool:
        is_high = node.op is Op.POWER or node.op is Op.WHOLE_POWER and node.value > _HIGHEST_TIMED_POWER
        is_switch = node.varies and (node.op in SWITCHES or node.op is Op.SELECT)
        return node.opaque or is_switch or is_high and node.args[0].timed

    return not any(map(is_awkward, in_order(rates)))


def recurrence_for(rates: Sequence[Node], signed: Sequence[bool]) -> Recurrence:
    """The recurrence of some rates for which `has_series` holds."""
    n = len(rates)
    forms = [_rate_and_growth(rate, k, signed[k]) for k, rate in enumerate(with_safe_ratios(rates))]
    own = _with_few_operations([form[side] for side in (0, 1) for form in forms])
    arguments, denominators = _watched(own)
    changes = {nodes.state(k): own[k] for k in range(n)}
    changes |= _rates_of_functions(own, changes)
    groups = [list(changes), list(changes.values()), own[n:], arguments, denominators]
    outputs, constants = _with_constants_named([node for group in groups for node in group])
    program, places = Program(outputs), iter(range(len(outputs)))
    integrated, own_rates, growth, *watched = (tuple(program.outputs[next(places)] for _ in group) for group in groups)
    varies = _varying(program)
    return Recurrence(
        constants=Program(constants),
        program=program,
        varies=varies,
        integrated=integrated,
        rates=own_rates,
        growth=growth,
        pairs=tuple(dict.fromkeys(filter(None, (_pair(program, varies, k) for k in range(len(varies)))))),
        arguments=watched[0],
        denominators=watched[1],
        at_a_point=Program([*outputs[len(changes) :][:n], *outputs[2 * len(changes) :]]),
    )


def _rate_and_growth(rate: Node, index: int, is_signed: bool) -> tuple[Node, Node]:
    """dx/dt and dx/dt / x, in forms that share their work."""
    if is_signed:
        return rate, ZERO
    factor, other = factored(rate, index)
    per_head = ZERO if other is ZERO else make(Op.QUOTIENT, other, make(Op.DIVISOR, value=index))
    return nodes.state(index) * factor + other, factor + per_head


def _with_few_operations(outputs: Sequence[Node]) -> list[Node]:
    """The outputs with whole powers multiplied out, no division by a constant, and a (c / b) as (a c) / b."""

    def raised(base: Node, count: int) -> Node:
        if count == 1:
            return base
        half = raised(base, count // 2)
        return half * half * base if count % 2 else half * half

    def rule(node: Node, args: list[Node]) -> Node:
        if node.varies and node.op is Op.WHOLE_POWER:
            return raised(args[0], node.value)
        if node.varies and node.op in DIVISIONS and not args[1].varies:
            return (1 / args[1]) * args[0]
        if node.op is Op.MULTIPLY:
            for fraction, other in (args, args[::-1]):
                if fraction.op in DIVISIONS and other.varies and fraction.varies and not fraction.args[0].varies:
                    return make(fraction.op, other * fraction.args[0], fraction.args[1])
        return nodes.remake(node, args)

    return rewritten(outputs, rule)


def _watched(outputs: Sequence[Node]) -> tuple[list[Node], list[Node]]:
    """The places where a term can switch on and off again: arguments, and sums in denominators and bases."""
    varying = [node for node in in_order(outputs) if node.varies]
    arguments = [node.args[0] for node in varying if node.op in _LEVELLING]
    arguments += [node.args[1] * make(Op.LOG, node.args[0]) for node in varying if _has_varying_exponent(node)]
    below = [node.args[node.op in DIVISIONS] for node in varying if node.op in (*DIVISIONS, Op.POWER)]
    sums = [
        node for node in below if any(part.varies and part.op in (Op.ADD, Op.SUBTRACT) for part in in_order([node]))
    ]
    return list(dict.fromkeys(arguments)), list(dict.fromkeys(sums))


def _has_varying_exponent(node: Node) -> bool:
    return node.op is Op.POWER and node.args[1].varies


def _rates_of_functions(outputs: Sequence[Node], states: dict[Node, Node]) -> dict[Node, Node]:
    """The rate of the time and of each function in the outputs, and of those that these rates bring in."""
    changes: dict[Node, Node] = {**states, TIME: ONE}
    found: dict[Node, Node] = {}

    def change(root: Node) -> Node:
        for node in in_order([root]):
            if node not in changes:
                inner = [changes[arg] for arg in node.args]
                changes[node] = _change(node, inner) if node.varies else ZERO
        return changes[root]

    pending = [*outputs, *_watched(outputs)[0]]
    while new := [node for node in in_order(pending) if _is_integrated(node) and node not in found]:
        pending = _with_few_operations([change(node) for node in new])
        found.update(zip(new, pending))
    return found


def _is_integrated(node: Node) -> bool:
    return node is TIME or node.varies and node.op in _FUNCTIONS


def _change(node: Node, inner: Sequence[Node]) -> Node:
    """The chain rule, in a form that brings in no further power."""
    if node.op is not Op.POWER:
        return chain(node, *inner)
    (base, exponent), (by_base, by_exponent) = node.args, inner
    if not base.varies:
        return node * make(Op.LOG, base) * by_exponent
    # x^1 follows x even where that is absent.
    follows = nodes.equal(base, ZERO) * nodes.equal(exponent, ONE)
    logarithmic = exponent * make(Op.QUOTIENT, by_base, base) + make(Op.LOG, base) * by_exponent
    return node * logarithmic + follows * by_base


def _with_constants_named(outputs: Sequence[Node]) -> tuple[list[Node], list[Node]]:
    """The outputs with a parameter in place of each part that does not vary, and those parts."""
    named: dict[Node, Node] = {}

    def name(node: Node) -> Node:
        return node if node.op is Op.CONSTANT else named.setdefault(node, nodes.parameter(len(named)))

    def rule(node: Node, args: list[Node]) -> Node:
        if not node.varies:
            return node
        return make(node.op, *(arg if arg.varies else name(arg) for arg in args), value=node.value)

    return [node if node.varies else name(node) for node in rewritten(outputs, rule)], list(named)


def _varying(program: Program) -> tuple[bool, ...]:
    varies: list[bool] = []
    for op, args, _ in program.steps:
        is_source = op in (Op.STATE, Op.DIVISOR, Op.TIME)
        varies.append(is_source or op is not Op.EQUAL and any(varies[k] for k in args))
    return tuple(varies)


def _pair(program: Program, varies: Sequence[bool], place: int) -> tuple[int, int] | None:
    """The series whose middle sum a step needs."""
    op, args, _ = program.steps[place]
    if op is Op.MULTIPLY and varies[args[0]] and varies[args[1]]:
        return args[0], args[1]
    return (args[1], place) if op in DIVISIONS and varies[args[1]] else None


def next_order(
    recurrence: Recurrence,
    values: Sequence[Any],
    inverses: dict[int, Any],
    integrated: Sequence[Any],
    middle: Callable[[tuple[int, int]], Any],
) -> list[Any]:
    """One coefficient of every step, after the first, or None where that is zero.

    `values` are the first coefficients, `inverses` has 1 / denominator for each division, and `integrated` has this
    coefficient of those steps.
    """
    given = dict(zip(recurrence.integrated, integrated))
    found: list[Any] = []
    for place, (op, args, value) in enumerate(recurrence.program.steps):
        own = [found[k] for k in args]
        pair = _pair(recurrence.program, recurrence.varies, place)
        if place in given or not recurrence.varies[place]:
            found.append(given.get(place))
        elif op is Op.DIVISOR:
            found.append(integrated[value])
        elif op is Op.ADD:
            found.append(_sum(*own))
        elif op in (Op.SUBTRACT, Op.NEGATE):
            found.append(_difference(own[0] if op is Op.SUBTRACT else None, own[-1]))
        elif op is Op.MULTIPLY:
            ends = _sum(_times(own[0], values[args[1]]), _times(own[1], values[args[0]]))
            found.append(_sum(pair and middle(pair), ends))
        else:
            known = _sum(pair and middle(pair), _times(own[1], values[place]))
            found.append(_times(_difference(own[0], known), inverses[place]))
    return found


def _sum(a: Any, b: Any) -> Any:
    return b if a is None else a if b is None else a + b


def _difference(a: Any, b: Any) -> Any:
    return a if b is None else -b if a is None else a - b


def _times(a: Any, b: Any) -> Any:
    return None if a is None else a * b
