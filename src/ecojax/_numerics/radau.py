"""Polynomials on [0, 1] that are given by their values at zero and at the Radau points.

Collocation at these points is L-stable, and has order 13 at the end of an interval.
"""

import numpy as np
from numpy.polynomial import legendre

DEGREE = 7
NODES = (np.sort(legendre.legroots([0] * (DEGREE - 1) + [-1, 1]).real) + 1) / 2
POWERS = np.arange(DEGREE + 1)
# The coefficients, in powers of 2s - 1, of the polynomial through an interval's start and its nodes.
FIT = np.linalg.inv((2 * np.append(0, NODES)[:, None] - 1) ** POWERS)
SLOPE = 2.0 * np.diag(POWERS[1:], 1)
DIFFERENTIATE = (2 * NODES[:, None] - 1) ** POWERS @ SLOPE @ FIT
# INTEGRATE[j] integrates values at the nodes from the interval's start to node j.
INTEGRATE = np.linalg.inv(DIFFERENTIATE[:, 1:])
WEIGHTS = INTEGRATE[-1]
