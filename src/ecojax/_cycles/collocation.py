"""The collocation equations of a periodic orbit, and Newton's method on them.

On each interval of width h, u_j = u_start + T h sum_l INTEGRATE[j, l] field(u_l). The unknowns are z = (u, log T, p),
where p is a change of theta along `push`. Two more rows close the system: one fixes the phase, and the caller chooses
the other. The same code runs in NumPy for a plain call, where it compiles little and any mesh will do, and in JAX
under a transformation.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from scipy.sparse import csc_array
from scipy.sparse.linalg import splu

from .._integration.coordinates import offsets
from .._models.family import Family
from .._numerics.kernel import evaluate_many
from .._numerics.linear import inverse
from .._numerics.newton import has_converged
from .._steady.chart import Chart, field, jacobian
from .._support.tracing import Numeric, choose, is_traced, namespace, while_loop
from .mesh import DEGREE, DIFFERENTIATE, INTEGRATE, Orbit, remeshed, starts, with_starts


class System(NamedTuple):
    """A model on one face. `forcing` is the period of its forcing, or zero if it has none."""

    chart: Chart
    theta: Numeric
    push: Numeric
    forcing: Numeric


def _lifted(family: Family, u: Numeric) -> Numeric:
    return u + offsets(jnp.where(family.signed, 0.0, u))


def _at_node(family: Family, system: System, u: Numeric, t: Numeric) -> tuple[Numeric, ...]:
    u, n = _lifted(family, u), family.n

    def rates(z: Numeric) -> Numeric:
        return field(family, system.chart, system.theta + z[n] * system.push, z[:n], t)

    z = jnp.append(u, 0.0)
    slopes = jax.jacfwd(rates)(z)
    absent = ~system.chart.present
    across = jnp.where(absent[:, None] & absent[None], jacobian(family, system.chart, system.theta, u, t), 0.0)
    return rates(z), slopes[:, :n], slopes[:, n], across


class Linearised(NamedTuple):
    """The equations at an orbit.

    Within each interval the nodes are eliminated: du = response (du_start, dlog T, dp) + inverse (right-hand side).
    `across` is the Jacobian's block of the absent states.
    """

    rates: Numeric
    slopes: Numeric
    residual: Numeric
    inverse: Numeric
    response: Numeric
    across: Numeric


def _defect(orbit: Orbit, rates: Numeric) -> Numeric:
    return orbit.u - starts(orbit.u)[:, None] - _spans(orbit) * (INTEGRATE @ rates)


def _spans(orbit: Orbit) -> Numeric:
    return (namespace(orbit).exp(orbit.log_period) * orbit.widths)[:, None, None]


def residual(family: Family, system: System, orbit: Orbit) -> Numeric:
    """The collocation equations alone, in JAX."""
    times = jnp.exp(orbit.log_period) * orbit.phases
    rates = jax.vmap(jax.vmap(lambda u, t: field(family, system.chart, system.theta, _lifted(family, u), t)))(
        orbit.u, times
    )
    return _defect(orbit, rates).ravel()


def local_matrices(spans: Numeric, slopes: Numeric) -> Numeric:
    """The matrix of the collocation equations of dv/dt = slopes v on each interval."""
    size = DEGREE * slopes.shape[-1]
    coupling = INTEGRATE[None, :, None, :, None] * slopes.swapaxes(1, 2)[:, None]
    return np.eye(size)[None] - spans * coupling.reshape(-1, size, size)


def linearise(family: Family, system: System, orbit: Orbit) -> Linearised:
    """The equations and their condensed derivatives."""
    xp, (count, _, n) = namespace(system, orbit), orbit.u.shape
    points = (orbit.u.reshape(-1, n), (xp.exp(orbit.log_period) * orbit.phases).ravel())
    found = (
        evaluate_many(_at_node, (family,), system, *points)
        if xp is np
        else jax.vmap(lambda u, t: _at_node(family, system, u, t))(*points)
    )
    rates, slopes, pushed, across = (v.reshape(count, DEGREE, *v.shape[1:]) for v in found)
    spans = _spans(orbit)
    inverses = inverse(local_matrices(spans, slopes))
    columns = [
        np.tile(np.eye(n), (count, DEGREE, 1)),
        *((spans * (INTEGRATE @ v)).reshape(count, -1, 1) for v in (rates, pushed)),
    ]
    return Linearised(
        rates, slopes, _defect(orbit, rates).ravel(), inverses, inverses @ xp.concatenate(columns, axis=2), across
    )


def least_intervals(orbit: Orbit, linear: Linearised) -> np.ndarray:
    """Into how many parts to cut each interval, so that perturbations neither grow nor turn too far within one.

    An orbit can be smooth where its neighbours are not, as along a canard, and the multipliers are about those.
    """
    values = np.linalg.eigvals(np.nan_to_num(linear.slopes[:, DEGREE // 2]))
    return (
        _spans(orbit).ravel()
        * np.where(values.real > -np.abs(values.imag), np.hypot(np.maximum(values.real, 0), values.imag), 0).max(axis=1)
        / 2.5
    )


def solve(linear: Linearised, rows: Numeric, right: Numeric) -> Numeric:
    """Solve the linearised equations, bordered by two `rows`, for each column of `right`."""
    xp, (count, _, n) = namespace(linear, rows, right), linear.rates.shape
    size, response = count * n, linear.response
    own = linear.inverse @ right[:-2].reshape(count, DEGREE * n, -1)
    on_nodes = rows[:, :-2].reshape(2, count, -1)
    reduced = xp.einsum("rkj,kjc->rkc", on_nodes, response)
    border = xp.concatenate([reduced[:, :, :n].reshape(2, -1), reduced[:, :, n:].sum(axis=1) + rows[:, -2:]], axis=1)
    # The unknowns that remain are the start of each interval, log T and p.
    index = np.arange(size).reshape(count, n)
    columns = np.concatenate([index, np.tile([size, size + 1], (count, 1))], axis=1)
    i = np.concatenate([np.repeat(index.ravel(), n + 2), index.ravel(), np.repeat([size, size + 1], size + 2)])
    j = np.concatenate(
        [np.repeat(columns, n, axis=0).ravel(), np.roll(index, -1, axis=0).ravel(), np.tile(np.arange(size + 2), 2)]
    )
    entries = xp.concatenate([-response[:, -n:].ravel(), np.ones(size), border.ravel()])
    known = xp.concatenate([own[:, -n:].reshape(size, -1), right[-2:] - xp.einsum("rkj,kjc->rc", on_nodes, own)])
    if xp is not np:
        ends = inverse(jnp.zeros((size + 2, size + 2)).at[i, j].add(entries)) @ known
    else:
        try:
            ends = splu(csc_array((entries, (i, j)))).solve(known)
        except RuntimeError:
            ends = known * np.nan
    return xp.concatenate([(own + response @ ends[columns]).reshape(count * DEGREE * n, -1), ends[-2:]])


def phase_row(system: System, orbit: Orbit) -> Numeric:
    """Forbids sliding along the orbit. Forcing fixes the phase already, and the row then fixes the period."""
    xp = namespace(system, orbit)
    along = (orbit.weights * (DIFFERENTIATE @ with_starts(orbit.u)) / orbit.widths[:, None, None]).ravel()
    forced = system.forcing > 0
    return xp.concatenate(
        [xp.where(forced, 0.0, along / (xp.abs(along).max() + 1e-300)), xp.stack([forced * 1.0, xp.zeros(())])]
    )


def as_vector(orbit: Orbit, p: Numeric = 0.0) -> Numeric:
    """The unknowns z."""
    xp = namespace(orbit, p)
    return xp.concatenate([orbit.u.ravel(), xp.stack([xp.asarray(orbit.log_period), xp.asarray(p, dtype=float)])])


def as_orbit(z: Numeric, widths: Numeric) -> Orbit:
    """The orbit in the unknowns z."""
    return Orbit(z[:-2].reshape(len(widths), DEGREE, -1), widths, z[-2])


def fixed_parameter(orbit: Orbit) -> np.ndarray:
    """The closing row that keeps p at zero."""
    return np.eye(1, orbit.u.size + 2, orbit.u.size + 1)[0]


def converge(family: Family, system: System, guess: Orbit, adaptations: int = 2) -> tuple[Orbit, Numeric]:
    """Damped Newton iteration at fixed parameters, which adapts the mesh on the way."""
    xp = namespace(system, guess)

    def keep_going(state: Any) -> Numeric:
        _, size, previous, adapted, count = state
        return ~(has_converged(size, previous) & (adapted > adaptations)) & xp.isfinite(size) & (count < 30)

    def improve(state: Any) -> Any:
        orbit, last, _, adapted, count = state
        adapt = (last < 1e-2) & (adapted < adaptations)
        orbit = choose(adapt, remeshed(orbit), orbit) if is_traced(adapt) or adapt else orbit
        linear = linearise(family, system, orbit)
        rows = xp.stack([phase_row(system, orbit), fixed_parameter(orbit)])
        step = solve(linear, rows, xp.concatenate([linear.residual, xp.zeros(2)])[:, None])[:, 0]
        size = xp.abs(step).max()
        damping = xp.minimum(1.0, xp.minimum((1 + 0.5 * orbit.amplitude) / size, 0.3 / xp.abs(step[-2])))
        return as_orbit(as_vector(orbit) - damping * step, orbit.widths), size, last, adapted + (last < 1e-2), count + 1

    with np.errstate(all="ignore"):
        try:
            orbit, size, previous, *_ = while_loop(
                keep_going, improve, (guess, xp.ones(()), xp.ones(()), xp.zeros((), int), xp.zeros((), int)), xp
            )
        except np.linalg.LinAlgError:
            return guess, np.False_
    # Any equilibrium solves the equations too.
    return orbit, has_converged(size, previous) & (
        (system.forcing > 0) | (orbit.amplitude > 0.2 * guess.amplitude + 1e-7)
    )
