"""Second and third derivatives at an equilibrium, from the graph and in NumPy, so that nothing is compiled.

They are in the coordinates (x - equilibrium) / widths. Those agree with a chart's to first order, which is all that
an eigenvalue's derivative or l1 depends on.
"""

from typing import NamedTuple

import numpy as np

from .._graph import nodes
from .._graph.calculus import directional
from .._graph.program import Program
from .._models import algebra
from .._models.family import Family
from .._models.graph import values_on_face
from .._support.arrays import Elementwise
from .chart import Chart
from .field import Local, linearise


def has_forms(family: Family, chart: Chart) -> bool:
    """Whether the graph gives the higher derivatives on a face."""
    return not (chart.singular or chart.slides) and not any(rate.opaque for rate in algebra.rates(family))


def _program(family: Family, order: int) -> Program:
    """The rates' derivative along v (twice, for the third order) and along w, which moves the parameters too.

    The states of the program are x, v and w, and its parameters are theta and the change of theta.
    """

    def make() -> Program:
        n, size, found = family.n, family.size, algebra.rates(family)
        by_v, by_w = ({nodes.state(k): nodes.state(first + k) for k in range(n)} for first in (n, 2 * n))
        by_theta = {nodes.parameter(k): nodes.parameter(size + k) for k in range(size)}
        for leaves in (by_v, by_w | by_theta) if order == 2 else (by_v, by_v, by_w):
            found = directional(found, leaves)
        return Program(found)

    return family.derived(("directional", order), make)


class GraphForms(NamedTuple):
    """The `Forms` inside a face at the coordinates u, and the derivatives of eigenvalues there."""

    family: Family
    chart: Chart
    theta: np.ndarray
    u: np.ndarray

    def _derivative(self, order: int, vs: np.ndarray, ws: np.ndarray, pushes: np.ndarray | float = 0.0) -> np.ndarray:
        family, x = self.family, self.chart.state(self.family, self.u)
        widths = self.chart.widths(family, self.u)
        states = np.concatenate(np.broadcast_arrays(x, widths * vs, widths * ws), axis=-1)
        numbers = np.concatenate(np.broadcast_arrays(self.theta, pushes), axis=-1)
        return np.asarray(values_on_face(family, _program(family, order), numbers, states, singular=False) / widths)

    def bends(self, vs: np.ndarray) -> np.ndarray:
        inside = np.asarray(self.chart.present)
        return np.where(inside, self._derivative(2, vs[:, None] * inside, np.diag(inside * 1.0)), 0.0).swapaxes(1, 2)

    def cubics(self, vs: np.ndarray, ws: np.ndarray) -> np.ndarray:
        inside = np.asarray(self.chart.present)
        return np.where(inside, self._derivative(3, vs * inside, ws * inside), 0.0)

    def eigenvalue_slopes(self, left: np.ndarray, right: np.ndarray, places: tuple[int, ...]) -> np.ndarray:
        """The derivative of a simple eigenvalue in some of the model's numbers, as the equilibrium moves with each.

        It is left (dA/dp) right, for eigenvectors whose product is 1.
        """
        family, chart = self.family, self.chart
        local = linearise(family, chart, self.theta, self.u, places)
        drifts, pushes = -np.linalg.solve(local.by_u, local.by_theta).T, np.eye(family.size)[list(places)]
        real, imaginary = self._derivative(2, np.stack([right.real, right.imag])[:, None], drifts, pushes)
        return (real + 1j * imaginary + self._pull(local, right, places)) @ left

    def _pull(self, local: Local, right: np.ndarray, places: tuple[int, ...]) -> Elementwise:
        """The part that comes from conserved sums whose weights depend on the parameters."""
        laws, moved = self.chart.laws, right * self.chart.widths(self.family, self.u) * self.chart.present
        if laws.formula is None:
            return 0.0
        return -self.chart.rate * local.pins.misses(np.array([laws.slope(self.theta, k) @ moved for k in places]))
