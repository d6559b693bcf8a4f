"""The defining systems of special equilibria.

The unknowns are the coordinates u, the free parameters, and those of one or two blocks. With A the Jacobian:

    real    A v = 0                                   a fold, or with v among the absent states, an invasion
    pair    A v = w,  A w = -kappa v                  eigenvalues ±i sqrt(kappa); regular through kappa = 0
    cross   A'p = 0,  p . df/dparameter = 0           two branches cross inside a face; f + mu p = 0 replaces f = 0

A Bautin, Bogdanov–Takens or cusp point adds one scalar condition. With delays only the pair differs: see `lagged_pair`.
"""

import enum
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from .._models.delays import is_delayed
from .._models.family import Family
from .._numerics.characteristic import Characteristic
from .._numerics.forms import Autodiff, along, first_lyapunov, left_vector
from .._numerics.linear import left_null_vector, one_at_a_time, solve
from .._support.arrays import Complexes, Floats, Integers, Mask, Matrix, Scalar, State, Theta, Vector
from .._support.tracing import namespace
from .chart import Chart
from .field import action, field
from .kinds import Kind
from .lagged_pair import normal_form, pair_rates


class BlockForm(enum.Enum):
    """The equations of one block."""

    REAL = enum.auto()
    PAIR = enum.auto()
    CROSS = enum.auto()


class System(enum.Enum):
    """A defining system."""

    REAL = enum.auto()
    CROSS = enum.auto()
    HOPF = enum.auto()
    BAUTIN = enum.auto()
    BOGDANOV_TAKENS = enum.auto()
    CUSP = enum.auto()
    ZERO_HOPF = enum.auto()
    DOUBLE_HOPF = enum.auto()


FORMS = {
    System.REAL: (BlockForm.REAL,),
    System.CROSS: (BlockForm.CROSS,),
    System.HOPF: (BlockForm.PAIR,),
    System.BAUTIN: (BlockForm.PAIR,),
    System.BOGDANOV_TAKENS: (BlockForm.PAIR,),
    System.CUSP: (BlockForm.REAL,),
    System.ZERO_HOPF: (BlockForm.PAIR, BlockForm.REAL),
    System.DOUBLE_HOPF: (BlockForm.PAIR, BlockForm.PAIR),
}


def system_of(kind: Kind, invades: bool) -> System:
    """The defining system of a kind of point."""
    if kind is Kind.BRANCH:
        return System.REAL if invades else System.CROSS
    return System.REAL if kind is Kind.FOLD else System[kind.name]


class Block(NamedTuple):
    """A block's guess and normalisation. Its vectors lie in `mask`, and `basis` v keeps its value at the guess.

    A pair's unknowns are v, w / speed and kappa / size.
    """

    guess: Vector
    mask: Mask
    basis: Matrix
    speed: Scalar
    size: Scalar


class Setting(NamedTuple):
    """All that a system needs besides its unknowns. Free parameter k is theta[places[k]] + units[k] z."""

    theta: Theta
    chart: Chart
    places: Integers
    units: Vector
    blocks: tuple[Block, ...]


def real_block(mask: Mask, vector: State, cross: bool = False) -> Block:
    """The block for a null vector."""
    v = np.where(mask, vector, 0.0)
    v = v / np.linalg.norm(v)
    return Block(np.append(v, 0.0) if cross else v, mask, v[None], np.ones(()), np.ones(()))


def pair_block(mask: Mask, vector: Complexes, omega: Scalar) -> Block:
    """The block for a complex eigenvector of the eigenvalue i omega."""
    xp = namespace(mask, vector, omega)
    q = xp.where(mask, vector, 0.0)
    # In this phase the real part is the long axis of the ellipse. It becomes the eigenvector as omega goes to zero.
    q = q * xp.exp(-0.5j * xp.angle(xp.sum(q * q)).astype(complex))
    long, short = xp.linalg.norm(q.real), xp.linalg.norm(q.imag)
    v, w = q.imag / short, q.real / long
    return Block(xp.concatenate([v, w, xp.ones(1)]), mask, xp.stack([v, w]), omega * long / short, omega**2)


def lagged_block(system: Characteristic, mask: Mask, root: Complexes) -> Block:
    """The block for a complex root of equations with delays. Its basis is for the state and the taps."""
    xp, n = namespace(system, mask, root), len(mask)
    vector = system.lifted(system.null_vector(root, mask), 1j * root.imag.astype(complex))
    block = pair_block(np.ones(len(vector), bool), vector, root.imag)
    return block._replace(guess=xp.append(block.basis[:, :n], 1.0), mask=mask)


def first_guess(setting: Setting, u: State) -> Vector:
    """The unknowns at the coordinates u and the blocks' guesses."""
    xp = namespace(setting, u)
    return xp.concatenate([u, xp.zeros(len(setting.places)), *(block.guess for block in setting.blocks)])


def take_apart(family: Family, setting: Setting, z: Vector) -> tuple[State, Theta, list[Vector]]:
    """The coordinates, the model's numbers and each block's unknowns."""
    edges = np.cumsum([family.n, len(setting.places), *(len(block.guess) for block in setting.blocks)])
    is_free = setting.places[:, None] == np.arange(family.size)[None]
    moved = (z[edges[0] : edges[1]] * setting.units) @ is_free.astype(float)
    return z[: family.n], setting.theta + moved, [z[a:b] for a, b in zip(edges[1:], edges[2:])]


def residual(family: Family, system: System, z: Vector, setting: Setting) -> Vector:
    """The equations of a system."""
    n, chart = family.n, setting.chart
    u, theta, unknowns = take_apart(family, setting, z)
    parts = [field(family, chart, theta, u) / chart.rate]
    for form, block, y in zip(FORMS[system], setting.blocks, unknowns):
        v = jnp.where(block.mask, y[:n], 0.0)
        normalised = block.basis[:, :n] @ (v - block.guess[:n])
        if form is BlockForm.REAL:
            parts.append(jnp.where(block.mask, action(family, chart, theta, u, v) / chart.rate, y))
        elif form is BlockForm.PAIR:
            w = jnp.where(block.mask, y[n:-1], 0.0)
            if is_delayed(family):
                both, with_taps = pair_rates(family, chart, theta, u, v, w, block.speed, y[-1] * block.size)
                normalised = block.basis @ with_taps - np.array([1.0, 0.0])
            else:
                both = jax.vmap(lambda d: along(partial(field, family, chart, theta), d)(u))(jnp.stack([v, w]))
            av, aw = both / block.speed
            parts += [
                jnp.where(block.mask, av - w, y[:n]),
                jnp.where(block.mask, aw + y[-1] * block.size / block.speed**2 * v, y[n:-1]),
            ]
        else:
            by_u, by_theta = jax.vjp(lambda a, b: field(family, chart, b, a) / chart.rate, u, theta)[1](v)
            parts[0] += y[-1] * v
            parts += [jnp.where(block.mask, by_u, y[:n]), by_theta[setting.places[:1]] * setting.units[:1]]
        parts.append(normalised)
    if system in (System.BAUTIN, System.BOGDANOV_TAKENS, System.CUSP):
        parts.append(degeneracy(family, system, z, setting)[None])
    return jnp.concatenate(parts)


def degeneracy(family: Family, system: System, z: Vector, setting: Setting) -> Floats:
    """The coefficient that vanishes at a Bautin, Bogdanov–Takens or cusp point."""
    u, theta, (y, *_) = take_apart(family, setting, z)
    if system is System.BOGDANOV_TAKENS:
        return y[-1]
    if system is System.BAUTIN:
        return oscillation(family, z, setting).l1

    def rates(point: State) -> State:
        return field(family, setting.chart, theta, point) / setting.chart.rate

    # Bordering with the left null vector keeps the coefficient finite at a Bogdanov–Takens point.
    matrix = jax.jacfwd(rates)(u)
    left = left_null_vector(matrix)
    bordered = jnp.block([[matrix, left[:, None]], [y[None], jnp.zeros((1, 1))]])
    value = solve(bordered, jnp.append(along(along(rates, y), y)(u), 0.0))[-1]
    return value * one_at_a_time(lambda m: jnp.linalg.slogdet(m)[0], bordered)


class Oscillation(NamedTuple):
    """The critical eigenvalue i omega in chart coordinates: A q = i omega q, p A = i omega p and p q = 1."""

    omega: jax.Array
    q: Complexes
    p: Complexes
    l1: Floats
    matrix: jax.Array


def critical_pair(family: Family, setting: Setting, z: Vector) -> tuple[Any, Complexes]:
    """omega, and the eigenvector of i omega with unit length, from the first block."""
    xp, block, n, y = namespace(setting, z), setting.blocks[0], family.n, take_apart(family, setting, z)[2][0]
    omega = xp.sqrt(y[-1] * block.size)
    parts = xp.stack([y[n:-1] * block.speed / omega, y[:n]])
    real, imaginary = (parts / xp.sqrt(xp.sum(parts**2))).astype(complex)
    return omega, real + 1j * imaginary


def oscillation(family: Family, z: Vector, setting: Setting) -> Oscillation:
    """The normal form of the first block, a pair, with q of unit length in the chart."""
    u, theta, _ = take_apart(family, setting, z)
    omega, q = critical_pair(family, setting, z)

    def rates(point: State) -> State:
        return field(family, setting.chart, theta, point)

    matrix = jax.jacfwd(rates)(u)
    if is_delayed(family):
        return Oscillation(omega, q, *normal_form(family, setting.chart, theta, u, matrix, omega, q), matrix)
    p = left_vector(matrix, 1j * omega.astype(complex), q)
    return Oscillation(omega, q, p, first_lyapunov(Autodiff(rates, u), matrix, omega, q, p), matrix)
