"""New graphs from old: slopes, per-capita rates, and gains and losses. Each visits a shared node once."""

from collections.abc import Callable, Mapping, Sequence

from .nodes import (
    DIVISIONS,
    ONE,
    ZERO,
    Node,
    Op,
    call,
    extreme,
    in_order,
    less,
    make,
    remake,
    rewritten,
    select,
)

# A sum is zero to rounding error at this share of its terms.
_ROUNDING = 1e-9
# The derivative of each function, from its argument and its value.
_DERIVATIVES: dict[Op, Callable[[Node, Node], Node]] = {
    Op.EXP: lambda a, value: value,
    Op.EXPM1: lambda a, value: make(Op.EXP, a),
    Op.LOG: lambda a, value: 1 / a,
    Op.LOG1P: lambda a, value: 1 / (1 + a),
    Op.LOGISTIC: lambda a, value: value * call(Op.LOGISTIC, -a),
    Op.SIN: lambda a, value: call(Op.COS, a),
    Op.COS: lambda a, value: -call(Op.SIN, a),
    Op.TAN: lambda a, value: 1 + value**2,
    Op.SINH: lambda a, value: call(Op.COSH, a),
    Op.COSH: lambda a, value: call(Op.SINH, a),
    Op.TANH: lambda a, value: 1 - value**2,
    Op.ARCSIN: lambda a, value: (1 - a**2) ** -0.5,
    Op.ARCCOS: lambda a, value: -((1 - a**2) ** -0.5),
    Op.ARCTAN: lambda a, value: 1 / (1 + a**2),
    Op.ARCSINH: lambda a, value: (1 + a**2) ** -0.5,
}


def slopes(outputs: Sequence[Node], n: int, places: Sequence[int] = ()) -> list[dict[int, Node]]:
    """The derivatives of each output that are not zero, by column.

    Column j < n is state j, and column n + p is parameter p, for each p in `places`.
    """
    found: dict[Node, dict[int, Node]] = {}
    for node in in_order(outputs):
        inner = [found[arg] for arg in node.args]
        columns = sorted({column for own in inner for column in own})
        if node.op in (Op.STATE, Op.DIVISOR):
            found[node] = {node.value: ONE}
        elif node.op is Op.PARAMETER:
            found[node] = {n + node.value: ONE} if node.value in places else {}
        elif node.op is Op.OPAQUE:
            columns += [n + place for place in places]
            found[node] = {c: make(Op.OPAQUE, *node.args, value=node.value._replace(column=c)) for c in columns}
        else:
            chained = {c: chain(node, *(own.get(c, ZERO) for own in inner)) for c in columns}
            found[node] = {column: slope for column, slope in chained.items() if slope is not ZERO}
    return [found[node] for node in outputs]


def directional(outputs: Sequence[Node], leaves: Mapping[Node, Node]) -> list[Node]:
    """The changes of outputs with no opaque part, given those of some leaves."""
    found: dict[Node, Node] = {}
    for node in in_order(outputs):
        inner = [found[arg] for arg in node.args]
        found[node] = chain(node, *inner) if any(own is not ZERO for own in inner) else leaves.get(node, ZERO)
    return [found[node] for node in outputs]


def chain(node: Node, *changes: Node) -> Node:
    """The change of a node, from the changes of its arguments."""
    op, a, b = node.op, node.args[0], node.args[-1]
    da, db = changes[0], changes[-1]
    if op in (Op.ADD, Op.SUBTRACT, Op.NEGATE):
        return remake(node, changes)
    if op is Op.MULTIPLY:
        return da * b + a * db
    if op in DIVISIONS:
        return (da - node * db) / b
    if op is Op.WHOLE_POWER:
        return node.value * a ** (node.value - 1) * da
    if op is Op.POWER:
        return b * a ** (b - 1) * da + node * call(Op.LOG, a) * db
    if op is Op.SELECT:
        return select(a, *changes[1:])
    if op in (Op.MAXIMUM, Op.MINIMUM):
        return select(less(a, b) if op is Op.MAXIMUM else less(b, a), db, da)
    return _DERIVATIVES[op](a, node) * da if op in _DERIVATIVES else ZERO


def per_capita(rate: Node, index: int) -> Node:
    """rate / x for the state x with this index, with x cancelled from each term that has it as a factor.

    Cancelling saves work, and keeps rounding error out of the derivatives.
    """
    divisor = make(Op.DIVISOR, value=index)
    cancelled: dict[Node, Node] = {}
    divided: dict[Node, Node] = {}
    for node in in_order([rate]):
        if (rest := _cancel(node, index, cancelled)) is not None:
            cancelled[node] = divided[node] = rest
        elif node.op in (Op.ADD, Op.SUBTRACT, Op.NEGATE):
            divided[node] = remake(node, [divided[arg] for arg in node.args])
        elif node.op is Op.MULTIPLY and node.args[1].states >> index & 1 and not node.args[0].varies:
            divided[node] = node.args[0] * divided[node.args[1]]
        else:
            divided[node] = ZERO if node is ZERO else make(Op.QUOTIENT, node, divisor)
    return divided[rate]


def factored(rate: Node, index: int) -> tuple[Node, Node]:
    """g and m in rate = x g + m, for the state x with this index. m has the terms from which x does not cancel."""
    cancelled: dict[Node, Node] = {}
    parts: dict[Node, tuple[Node, Node]] = {}
    for node in in_order([rate]):
        if (rest := _cancel(node, index, cancelled)) is not None:
            # Where x is absent, 0/0 has become 1/0, which a quotient takes for zero too.
            cancelled[node] = make(Op.QUOTIENT, *rest.args) if node.op is Op.RATIO else rest
            parts[node] = (cancelled[node], ZERO)
        elif node.op in (Op.ADD, Op.SUBTRACT, Op.NEGATE):
            factors, others = zip(*(parts[arg] for arg in node.args))
            parts[node] = (remake(node, factors), remake(node, others))
        elif node.op is Op.MULTIPLY and not node.args[0].varies:
            factor, other = parts[node.args[1]]
            parts[node] = (node.args[0] * factor, node.args[0] * other)
        else:
            parts[node] = (ZERO, node)
    return parts[rate]


def _cancel(node: Node, index: int, cancelled: Mapping[Node, Node]) -> Node | None:
    """node / x, if x is a factor of it."""
    if node.op is Op.STATE and node.value == index:
        return ONE
    has_factor = [arg in cancelled for arg in node.args]
    if node.op in (Op.ADD, Op.SUBTRACT, Op.NEGATE) and all(has_factor):
        return remake(node, [cancelled[arg] for arg in node.args])
    if node.op is Op.MULTIPLY and any(has_factor):
        a, b = node.args
        return cancelled[a] * b if has_factor[0] else a * cancelled[b]
    if node.op in DIVISIONS and has_factor[0]:
        return remake(node, [cancelled[node.args[0]], node.args[1]])
    if node.op is Op.WHOLE_POWER and has_factor[0]:
        return cancelled[node.args[0]] * node.args[0] ** (node.value - 1)
    return None


def with_safe_ratios(outputs: Sequence[Node]) -> list[Node]:
    """The outputs with 0/0 = 0 in each division whose denominator is zero when some states are."""
    vanishing = {ZERO}

    def rule(node: Node, args: list[Node]) -> Node:
        vanish = [arg in vanishing for arg in node.args]
        if node.op in (Op.ADD, Op.SUBTRACT):
            may_vanish = all(vanish)
        elif node.op in (*DIVISIONS, Op.POWER):
            may_vanish = vanish[0]
        else:
            may_vanish = node.op is Op.STATE or any(vanish) and node.op not in (Op.EXP, Op.COS, Op.COSH, Op.LOGISTIC)
        if may_vanish:
            vanishing.add(node)
        return make(Op.RATIO, *args) if node.op is Op.DIVIDE and vanish[1] else remake(node, args)

    return rewritten(outputs, rule)


def with_roots_at_zero(outputs: Sequence[Node], signed: int) -> list[Node]:
    """The outputs with a base taken for zero where it is negative only by rounding error, as it can be on a switch."""

    def rule(node: Node, args: list[Node]) -> Node:
        if node.op is Op.POWER and args[0].varies and (pair := gains_and_losses(args[:1], signed)[0])[1] is not ZERO:
            is_rounded = less(args[0], ZERO) * less(-_ROUNDING * (pair[0] + pair[1]), args[0])
            args = [select(is_rounded, ZERO, args[0]), args[1]]
        return remake(node, args)

    return rewritten(outputs, rule)


def gains_and_losses(outputs: Sequence[Node], signed: int) -> list[tuple[Node, Node]]:
    """Each output as the difference of two sums that are not negative, as if its products were multiplied out.

    Their sum is the size against which rounding error is measured. `signed` has the bits of the signed states.
    """
    parts: dict[Node, tuple[Node, Node]] = {}
    for node in in_order(outputs):
        own = [parts[arg] for arg in node.args]
        if not node.varies:
            parts[node] = _by_sign(node)
        elif node.op is Op.ADD:
            parts[node] = (own[0][0] + own[1][0], own[0][1] + own[1][1])
        elif node.op is Op.SUBTRACT:
            parts[node] = (own[0][0] + own[1][1], own[0][1] + own[1][0])
        elif node.op is Op.NEGATE:
            parts[node] = own[0][::-1]
        elif node.op is Op.MULTIPLY:
            parts[node] = _product(*own)
        elif node.op in DIVISIONS:
            inverse = 1 / node.args[1]
            parts[node] = _product(own[0], (inverse, ZERO) if own[1][1] is ZERO else _by_sign(inverse))
        elif node.op is Op.SELECT:
            parts[node] = (select(node.args[0], own[1][0], own[2][0]), select(node.args[0], own[1][1], own[2][1]))
        elif node.op in (Op.STATE, Op.DIVISOR) and not node.states & signed:
            parts[node] = (node, ZERO)
        else:
            parts[node] = _by_sign(node)
    return [parts[node] for node in outputs]


def _product(a: tuple[Node, Node], b: tuple[Node, Node]) -> tuple[Node, Node]:
    return a[0] * b[0] + a[1] * b[1], a[0] * b[1] + a[1] * b[0]


def _by_sign(node: Node) -> tuple[Node, Node]:
    if node.op is Op.CONSTANT:
        return (node, ZERO) if node.value >= 0 else (ZERO, -node)
    gain = extreme(Op.MAXIMUM, node, ZERO)
    return gain, gain - node
