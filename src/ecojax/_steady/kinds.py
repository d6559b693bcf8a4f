"""The kinds of special point, and the reasons why a branch of equilibria ends."""

import enum

import numpy as np

from .._models.family import Family
from .._numerics.continuation import End

# A coordinate moves if it has at least this share of a unit tangent.
MOVING = 0.05


class Kind(enum.StrEnum):
    """A kind of special point. Users see its value."""

    HOPF = "hopf"
    FOLD = "fold"
    BRANCH = "branch"
    BORDER = "border"

    CYCLE_FOLD = "cycle_fold"
    CYCLE_BRANCH = "cycle_branch"
    PERIOD_DOUBLING = "period_doubling"
    TORUS = "torus"
    HOMOCLINIC = "homoclinic"
    HETEROCLINIC = "heteroclinic"
    SADDLE_NODE_ON_CYCLE = "saddle_node_on_cycle"

    BAUTIN = "bautin"
    BOGDANOV_TAKENS = "bogdanov_takens"
    CUSP = "cusp"
    ZERO_HOPF = "zero_hopf"
    DOUBLE_HOPF = "double_hopf"


OF_EQUILIBRIA = (Kind.HOPF, Kind.FOLD, Kind.BRANCH, Kind.BORDER)
# The cycles that end in a loop through saddles.
LOOPS = (Kind.HOMOCLINIC, Kind.HETEROCLINIC)


class Escape(enum.Enum):
    """How a curve leaves its chart."""

    FACE = "reached the edge of the orthant, where {} = 0"
    UNBOUNDED = "{} grew without bound"
    SWITCH = "reached the switch {}"


def fading(family: Family, heading: np.ndarray) -> np.ndarray:
    """The populations that fall along a heading in chart coordinates."""
    return (heading < -MOVING) & ~family.signed


def escape(family: Family, heading: np.ndarray) -> End:
    """Why a curve ends whose coordinates run away along `heading`."""
    if (falling := fading(family, heading)).any():
        return End(Escape.FACE, family.names(falling))
    return End(Escape.UNBOUNDED, family.names(np.abs(heading) > MOVING))
