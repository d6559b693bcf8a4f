"""Looking for a counterexample to a claim about a whole region."""

import enum
import re
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from .._compilation.kernels import run_kernel_on_rows
from .._graph.adapter import Traced
from .._models.base import Model
from .._models.delays import refuse_delays
from .._models.equations import parse_for
from .._models.expression import Form, Syntax
from .._models.family import Family, flatten
from .._models.names import resolve
from .._models.quantities import quantity
from .._structure.varied import for_search
from .._support.arrays import Floats, State, Theta
from .._support.errors import InputError, interval, whole_number
from .._support.notebook import as_html
from .._support.tables import named, show
from .._support.tracing import traceable

_ROUNDING = 1e-9
Expression = str | Callable[[Any], Any]


@dataclass(frozen=True, repr=False)
class Verdict:
    """The result of `check_claim`.

    Attributes:
        claim: The claim in words.
        refuted: Whether a counterexample was found.
        counterexample: The state at which the claim fails, or None.
        worst: The state with the smallest margin that was found.
        margin: The margin there: -dV/dt, the divergence times its usual sign, or the inward flow. Negative refutes.
        samples: The number of states that were tried before the local search.
    """

    claim: str
    refuted: bool
    counterexample: np.ndarray | None
    worst: np.ndarray
    margin: float
    samples: int
    states: tuple[str, ...]

    def _repr_html_(self) -> str:
        return as_html(self)

    def __repr__(self) -> str:
        where = f"{show(self.margin, 4)}, at {named(self.states, self.worst)}"
        if self.refuted:
            return f"The claim that {self.claim} is false. Its margin is {where}."
        return (
            f"No counterexample was found to the claim that {self.claim}, in {self.samples} samples and a local "
            f"search. This is not a proof.\nThe smallest margin is {where}."
        )


class _Claim(enum.Enum):
    LYAPUNOV = enum.auto()
    DULAC = enum.auto()
    TRAPPING = enum.auto()


class _Test(NamedTuple):
    """`function` is V, the Dulac function, or what is zero on the boundary and positive inside."""

    kind: _Claim
    function: Traced
    conditions: tuple[Traced, ...]
    free: tuple[bool, ...]


def check_claim(
    model: Model,
    region: Mapping[str, Any],
    *,
    lyapunov: Expression | None = None,
    dulac: Expression | None = None,
    trapping: Expression | Sequence[Expression] | bool | None = None,
    where: Expression | Sequence[Expression] = (),
    samples: int = 8192,
    seed: int = 0,
) -> Verdict:
    """Search a region for a counterexample to one claim. Finding none is not a proof.

    A function is text in the model's names, or a JAX function of the state. An inequality is text such as
    "S + I <= K", or a function that is not negative where it holds.

    >>> import ecojax as ej
    >>> model, region = ej.models.LotkaVolterra(), {"H": (0, 100), "L": (0, 100)}
    >>> ej.check_claim(model, region, trapping="H + L <= 80").refuted
    True

    Args:
        model: A model that does not depend on time.
        region: For each state, the range to search or one fixed value.
        lyapunov: A function V. The claim is that V does not increase along trajectories.
        dulac: A function B. The claim is that the divergence of B f keeps one sign. Exactly two states must vary.
        trapping: Inequalities. The claim is that no trajectory leaves the set where they hold. True stands for the
            region itself.
        where: Inequalities that narrow the region.
        samples: The number of states to try before the local search.
        seed: The random seed.
    """
    refuse_delays(for_search(model, "check_claim").family, "check_claim")
    family, theta = flatten(model)
    if sum(claim is not None for claim in (lyapunov, dulac, trapping)) != 1:
        raise InputError("Give exactly one of lyapunov=, dulac= and trapping=.")
    box = _box(family, region)
    free, conditions = tuple((box[0] < box[1]).tolist()), _inequalities(model, where)
    if trapping is True:
        trapping = [
            f"{name} {sign} {float(end)!r}"
            for sign, ends in zip((">=", "<="), box)
            for name, end, varies in zip(family.states, ends, free)
            if varies
        ]
    if trapping is not None:
        sides = _inequalities(model, trapping)
        tests = [
            _Test(_Claim.TRAPPING, side, (*conditions, *sides[:k], *sides[k + 1 :]), free)
            for k, side in enumerate(sides)
        ]
        claim = "no trajectory leaves the region"
    elif dulac is not None:
        if sum(free) != 2:
            raise InputError(
                "A Dulac function rules out cycles in a plane only. Let two states vary, and fix the others; "
                f"{sum(free)} vary now."
            )
        tests, claim = (
            [_Test(_Claim.DULAC, _function(model, dulac), conditions, free)],
            "the Dulac divergence keeps one sign",
        )
    else:
        tests, claim = (
            [_Test(_Claim.LYAPUNOV, _function(model, lyapunov), conditions, free)],
            "the Lyapunov function does not increase",
        )
    count = 2 ** (whole_number("samples", samples, 16, 2**24) - 1).bit_length()
    with traceable(), np.errstate(all="ignore"):
        found = [worst for test in tests if (worst := _search(family, theta, test, box, count, seed))]
    if not found:
        raise InputError(
            "No state of the region meets the conditions, or lies on the boundary, with a finite value of the "
            "function. Check the region."
        )
    refuted, margin, state = min(found, key=lambda worst: (not worst[0], worst[1]))
    return Verdict(claim, refuted, state if refuted else None, state, margin, count * len(tests), family.states)


def _box(family: Family, region: Any) -> np.ndarray:
    given = (
        {resolve("state", name, family.states): v for name, v in region.items()} if isinstance(region, Mapping) else {}
    )
    if lacking := [name for name in family.states if name not in given]:
        raise InputError(f"region needs a range (low, high), or one value, for {', '.join(lacking)}.")
    return np.array(
        [
            (given[name],) * 2 if isinstance(given[name], int | float) else interval(name, given[name])
            for name in family.states
        ],
        dtype=float,
    ).T


def _function(model: Model, given: Any) -> Traced:
    return quantity(model, flatten(model)[0], given, "the claim")


def _inequalities(model: Model, given: Any) -> tuple[Any, ...]:
    found = []
    for item in [given] if isinstance(given, str) or callable(given) else given:
        if callable(item):
            found.append(_function(model, item))
            continue
        parts = re.split(r"(<=?|>=?|≤|≥)", str(item))
        if len(parts) < 3:
            raise InputError(f'{item!r} is not an inequality such as "S + I <= K".')
        for left, sign, right in zip(parts[::2], parts[1::2], parts[2::2]):
            small, large = (left, right) if sign[0] in "<≤" else (right, left)
            above, below = (parse_for(model, side, "the claim") for side in (large, small))
            found.append(_function(model, Syntax(Form.SUM, (above, Syntax(Form.NEGATE, (below,))))))
    return tuple(found)


def _at(family: Family, test: _Test, theta: Theta, x: State) -> tuple[Floats, ...]:
    """The margin and its gradient, the size of its terms, the function and its gradient, and the tightest condition."""

    def call(function: Traced, point: State) -> Floats:
        return function(family.unpack(theta), jnp.zeros(()), point)

    def terms(point: State) -> Floats:
        if test.kind is _Claim.DULAC:
            return jnp.diag(jax.jacfwd(lambda p: call(test.function, p) * family.rates(theta, p))(point))[
                np.array(test.free)
            ]
        return (
            (1 if test.kind is _Claim.TRAPPING else -1)
            * jax.jacfwd(lambda p: call(test.function, p))(point)
            * family.rates(theta, point)
        )

    slack = jnp.min(jnp.array([jnp.inf, *(call(c, x) for c in test.conditions)]))
    return (
        terms(x).sum(),
        jax.jacfwd(terms)(x).sum(axis=0),
        jnp.abs(terms(x)).sum(),
        call(test.function, x),
        jax.jacfwd(lambda p: call(test.function, p))(x),
        slack,
    )


def _search(
    family: Family, theta: Theta, test: _Test, box: np.ndarray, count: int, seed: int
) -> tuple[bool, float, np.ndarray] | None:
    from scipy.stats import qmc

    low, width = box[0], box[1] - box[0]

    def measure(cube: np.ndarray) -> tuple[np.ndarray, ...]:
        """Points moved onto the boundary if there is one, with their margins, the slopes of those, and their sizes."""
        for attempt in range(25 if test.kind is _Claim.TRAPPING else 1):
            cube = np.clip(cube, 0, 1)
            margin, slope, size, level, normal, slack = run_kernel_on_rows(
                _at, (family, test), theta, low + width * cube
            )
            normal = normal * width
            off = np.abs(level) / np.linalg.norm(normal, axis=1) * (test.kind is _Claim.TRAPPING)
            if test.kind is not _Claim.TRAPPING or not (off > 1e-13).any() or attempt == 24:
                break
            normal = np.where(
                ((cube <= 0) & (normal * level[:, None] > 0)) | ((cube >= 1) & (normal * level[:, None] < 0)),
                0.0,
                normal,
            )
            cube = cube - np.nan_to_num(normal * (level / (normal**2).sum(axis=1))[:, None])
        usable = np.isfinite(margin) & (slack >= 0) & ((off < 1e-12) | (test.kind is not _Claim.TRAPPING))
        slope = np.nan_to_num(slope * width)
        # A point that is a hair off the boundary has a margin that is off by that much.
        return (
            cube,
            np.where(usable, margin, np.nan),
            slope,
            size + np.nan_to_num(2 * off * np.linalg.norm(slope, axis=1) / _ROUNDING),
        )

    # Claims tend to fail where something is rare, so half the points crowd towards zero, and some lie on the faces.
    cube = qmc.Sobol(family.n, rng=seed).random(count)
    cube[1::2] = np.where(low >= 0, 10 ** (-7 * cube[1::2] ** 2), cube[1::2])
    cube[::8] = 1.2 * cube[::8] - 0.1
    cube, margin, slope, size = measure(cube)
    if np.isnan(margin).all():
        return None
    sign = np.sign(np.nanmedian(margin) or np.nanmean(margin) or 1) if test.kind is _Claim.DULAC else 1.0
    noise = 1e-12 * np.median(size[np.isfinite(margin)])
    chosen = np.unique([np.argsort(sign * margin / scale)[:32] for scale in (1.0, size + noise + 1e-300)])
    cube, margin, slope, size = (v[chosen[np.isfinite(margin[chosen])]] for v in (cube, margin, slope, size))
    step = np.full(len(cube), 0.3)
    for _ in range(60):
        weight = np.where(low >= 0, cube + 1e-3, 1.0)
        heading = -sign * slope * weight * ~(((cube <= 0) & (sign * slope > 0)) | ((cube >= 1) & (sign * slope < 0)))
        trial = measure(
            cube + step[:, None] * weight * heading / (np.linalg.norm(heading, axis=1, keepdims=True) + 1e-300)
        )
        better = sign * trial[1] < sign * margin
        for old, new in zip((cube, margin, slope, size), trial):
            old[better] = new[better]
        step = np.where(better, np.minimum(1.6 * step, 1.0), 0.4 * step)
    fails = sign * margin < -_ROUNDING * size - noise
    k = np.lexsort((sign * margin, ~fails))[0]
    return bool(fails[k]), float(sign * margin[k]), low + width * cube[k]
