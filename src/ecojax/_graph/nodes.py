"""Scalar expressions as a graph. Equal expressions are one object, so a shared part is visited once."""

import enum
import weakref
from collections.abc import Callable, Iterable, Sequence
from typing import Any


class Op(enum.Enum):
    """What a node computes. A truth value is the number 0 or 1."""

    CONSTANT = enum.auto()
    STATE = enum.auto()
    PARAMETER = enum.auto()
    TIME = enum.auto()
    # What a per-capita rate divides by: a state where it is present, and any other number where it is not.
    DIVISOR = enum.auto()
    # Something that cannot be seen into. Its value is an `Opaque`, and its arguments are what it may depend on.
    OPAQUE = enum.auto()

    ADD = enum.auto()
    SUBTRACT = enum.auto()
    NEGATE = enum.auto()
    MULTIPLY = enum.auto()
    DIVIDE = enum.auto()
    # Two divisions for integrators: one with 0/0 = 0, and one whose derivative never squares the denominator.
    RATIO = enum.auto()
    QUOTIENT = enum.auto()
    WHOLE_POWER = enum.auto()
    POWER = enum.auto()

    EXP = enum.auto()
    EXPM1 = enum.auto()
    LOG = enum.auto()
    LOG1P = enum.auto()
    LOGISTIC = enum.auto()
    SIN = enum.auto()
    COS = enum.auto()
    TAN = enum.auto()
    SINH = enum.auto()
    COSH = enum.auto()
    TANH = enum.auto()
    ARCSIN = enum.auto()
    ARCCOS = enum.auto()
    ARCTAN = enum.auto()

    FLOOR = enum.auto()
    LESS = enum.auto()
    EQUAL = enum.auto()
    SELECT = enum.auto()
    # At a tie the first argument wins whole. Halving the slope would falsify a Jacobian on a face.
    MAXIMUM = enum.auto()
    MINIMUM = enum.auto()

    # New operations go last. The numbers decide the order of terms, and so the last digits of stored results.
    ARCSINH = enum.auto()


LEAVES = frozenset({Op.CONSTANT, Op.STATE, Op.PARAMETER, Op.TIME, Op.DIVISOR})
DIVISIONS = frozenset({Op.DIVIDE, Op.RATIO, Op.QUOTIENT})
SWITCHES = frozenset({Op.FLOOR, Op.LESS, Op.EQUAL, Op.MAXIMUM, Op.MINIMUM})
SMOOTH_FUNCTIONS = (*(op for op in Op if Op.EXP.value <= op.value <= Op.ARCTAN.value), Op.ARCSINH)
# Larger whole exponents are left as general powers, which bounds the size of exact numbers.
LARGEST_WHOLE_POWER = 64


class Node:
    """One expression. Make it with the functions and operators of this module, which also simplify it.

    Attributes:
        value: A constant's number, a leaf's index, a whole power's exponent, or which opaque quantity it is.
        states: The states that it mentions, as the bits of an integer.
        timed, opaque: Whether it mentions the time, or anything opaque.
        digest: A hash of its form that is the same in every process, by which nodes can be sorted.
    """

    __slots__ = ("__weakref__", "args", "digest", "op", "opaque", "states", "timed", "value")

    def __init__(self, op: Op, args: tuple["Node", ...], value: Any) -> None:
        self.op, self.args, self.value = op, args, value
        self.states: int = 1 << value if op in (Op.STATE, Op.DIVISOR) else 0
        self.timed: bool = op is Op.TIME
        self.opaque: bool = op is Op.OPAQUE
        for arg in args:
            self.states |= arg.states
            self.timed |= arg.timed
            self.opaque |= arg.opaque
        self.digest: int = hash((op.value, value or 0, *(arg.digest for arg in args)))

    @property
    def varies(self) -> bool:
        """Whether it changes along a trajectory."""
        return bool(self.states) or self.timed

    def __add__(self, other: "Node | float") -> "Node":
        return add(self, as_node(other))

    def __radd__(self, other: float) -> "Node":
        return add(as_node(other), self)

    def __sub__(self, other: "Node | float") -> "Node":
        return subtract(self, as_node(other))

    def __rsub__(self, other: float) -> "Node":
        return subtract(as_node(other), self)

    def __mul__(self, other: "Node | float") -> "Node":
        return multiply(self, as_node(other))

    def __rmul__(self, other: float) -> "Node":
        return multiply(as_node(other), self)

    def __truediv__(self, other: "Node | float") -> "Node":
        return divide(self, as_node(other))

    def __rtruediv__(self, other: float) -> "Node":
        return divide(as_node(other), self)

    def __pow__(self, other: "Node | float") -> "Node":
        return power(self, as_node(other))

    def __neg__(self) -> "Node":
        return negate(self)


_known: weakref.WeakValueDictionary[tuple[Any, ...], Node] = weakref.WeakValueDictionary()


def make(op: Op, *args: Node, value: Any = None) -> Node:
    """The one node of this form, as it stands."""
    key = (op, args, value)
    return _known.get(key) or _known.setdefault(key, Node(op, args, value))


def constant(number: float) -> Node:
    """A number."""
    return make(Op.CONSTANT, value=float(number) + 0.0)


def state(index: int) -> Node:
    """One of the states."""
    return make(Op.STATE, value=index)


def parameter(index: int) -> Node:
    """One entry of the flat vector of parameters."""
    return make(Op.PARAMETER, value=index)


ZERO, ONE, TIME = constant(0), constant(1), make(Op.TIME)


def as_node(value: Node | float) -> Node:
    """A node as it is, or a number as a constant."""
    return value if isinstance(value, Node) else constant(value)


def negate(a: Node) -> Node:
    """-a."""
    if a.op is Op.CONSTANT:
        return constant(-a.value)
    return a.args[0] if a.op is Op.NEGATE else make(Op.NEGATE, a)


def add(a: Node, b: Node) -> Node:
    """a + b."""
    if a is ZERO or b is ZERO:
        return b if a is ZERO else a
    if b.op is Op.NEGATE or b.op is Op.CONSTANT and b.value < 0:
        return subtract(a, negate(b))
    if a.op is Op.NEGATE:
        return subtract(b, a.args[0])
    return make(Op.ADD, a, b)


def subtract(a: Node, b: Node) -> Node:
    """a - b. The form 1 - exp(u) is rewritten, because it would lose every digit for a rare population."""
    if a is ZERO or b is ZERO:
        return negate(b) if a is ZERO else a
    if a is b:
        return ZERO
    if a is ONE and b.op is Op.EXP:
        return negate(make(Op.EXPM1, *b.args))
    if b is ONE and a.op is Op.EXP:
        return make(Op.EXPM1, *a.args)
    return make(Op.SUBTRACT, a, b)


def multiply(a: Node, b: Node) -> Node:
    """a b."""
    if a is ZERO or b is ZERO:
        return ZERO
    if a is ONE or b is ONE:
        return b if a is ONE else a
    return make(Op.MULTIPLY, a, b)


def divide(a: Node, b: Node) -> Node:
    """a / b."""
    return a if a is ZERO or b is ONE else make(Op.DIVIDE, a, b)


def power(base: Node, exponent: Node) -> Node:
    """base to the power of exponent."""
    is_whole = exponent.op is Op.CONSTANT and abs(exponent.value) <= LARGEST_WHOLE_POWER and exponent.value % 1 == 0
    if not is_whole:
        return make(Op.POWER, base, exponent)
    count = int(exponent.value)
    if count < 0:
        return divide(ONE, power(base, negate(exponent)))
    if count < 2:
        return base if count else ONE
    return make(Op.WHOLE_POWER, base, value=count)


def call(op: Op, a: Node) -> Node:
    """A function of one argument. log(1 + u) and exp(p log u) take the forms that are right for a small u."""
    if op is Op.LOG and a.op is Op.ADD and ONE in a.args:
        return make(Op.LOG1P, a.args[a.args[0] is ONE])
    if op is Op.EXP and a.op is Op.MULTIPLY:
        for logarithm, exponent in (a.args, a.args[::-1]):
            if logarithm.op is Op.LOG:
                return power(logarithm.args[0], exponent)
    return make(op, a)


def less(a: Node, b: Node) -> Node:
    """Whether a < b."""
    return constant(a.value < b.value) if a.op is b.op is Op.CONSTANT else make(Op.LESS, a, b)


def equal(a: Node, b: Node) -> Node:
    """Whether a = b."""
    return constant(a.value == b.value) if a.op is b.op is Op.CONSTANT else make(Op.EQUAL, a, b)


def select(condition: Node, a: Node, b: Node) -> Node:
    """a where the condition holds, and b elsewhere."""
    if condition.op is Op.CONSTANT:
        return a if condition.value else b
    if condition.op is Op.SELECT and condition.args[1:] == (ZERO, ONE):
        return select(condition.args[0], b, a)
    return a if a is b else make(Op.SELECT, condition, a, b)


def opposite(condition: Node) -> Node:
    """Whether the condition fails."""
    return select(condition, ZERO, ONE)


def extreme(op: Op, a: Node, b: Node) -> Node:
    """The maximum or the minimum. An argument that varies goes first, so that it wins a tie with one that does not."""
    return make(op, b, a) if b.varies and not a.varies else make(op, a, b)


def absolute(a: Node) -> Node:
    """|a|."""
    return extreme(Op.MAXIMUM, a, negate(a))


def sign(a: Node) -> Node:
    """-1, 0 or 1."""
    return less(ZERO, a) - less(a, ZERO)


def modulo(a: Node, b: Node) -> Node:
    """The remainder of a / b that has the sign of b."""
    return a - b * make(Op.FLOOR, a / b)


def total(terms: Iterable[Node]) -> Node:
    """The sum of some nodes."""
    return sum(terms, ZERO)


_SIMPLIFIED: dict[Op, Callable[..., Node]] = {
    Op.ADD: add,
    Op.SUBTRACT: subtract,
    Op.NEGATE: negate,
    Op.MULTIPLY: multiply,
    Op.DIVIDE: divide,
    Op.POWER: power,
    Op.LESS: less,
    Op.EQUAL: equal,
    Op.SELECT: select,
}


def remake(node: Node, args: Sequence[Node]) -> Node:
    """The same operation on other arguments."""
    return _SIMPLIFIED[node.op](*args) if node.op in _SIMPLIFIED else make(node.op, *args, value=node.value)


def in_order(outputs: Iterable[Node]) -> list[Node]:
    """Every node that the outputs need, once, and each after its arguments. No depth is too great."""
    done: dict[Node, None] = {}
    pending = list(outputs)[::-1]
    while pending:
        waiting = [arg for arg in pending[-1].args if arg not in done]
        if waiting:
            pending += waiting[::-1]
        else:
            done[pending.pop()] = None
    return list(done)


def rewritten(outputs: Sequence[Node], rule: Callable[[Node, list[Node]], Node]) -> list[Node]:
    """The outputs with every node replaced by `rule(node, its new arguments)`."""
    new: dict[Node, Node] = {}
    for node in in_order(outputs):
        new[node] = rule(node, [new[arg] for arg in node.args])
    return [new[node] for node in outputs]


def bits(mask: Iterable[Any]) -> int:
    """A mask of states in the form of `Node.states`."""
    return sum(1 << k for k, chosen in enumerate(mask) if chosen)
