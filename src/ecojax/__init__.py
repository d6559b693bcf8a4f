"""Equilibria, bifurcations, cycles, sweeps and fits for models of predators, prey and disease.

Importing has two side effects. It turns on float64 in JAX, unless `JAX_ENABLE_X64` is set. Before JAX 0.12 it also adds
one option to `XLA_FLAGS`, which makes loops on a CPU about ten times as fast.
"""

from ._support import config as _config  # noqa: F401, I001

from . import datasets, models, terms
from ._batch.orbit_diagram import OrbitDiagram, orbit_diagram
from ._batch.basins import basins
from ._batch.regimes import regimes
from ._batch.sweep import sweep
from ._bifurcation.branches import Branch, CycleBranch
from ._bifurcation.curve import Curve, curve
from ._bifurcation.diagram import Diagram, diagram
from ._bifurcation.intervals import Interval
from ._bifurcation.refine import refine
from ._compilation.cache import clear_caches
from ._cycles.limit_cycle import limit_cycle
from ._cycles.lyapunov import Spectrum, lyapunov
from ._cycles.orbit import LimitCycle
from ._cycles.poincare import Return, Section, poincare, return_map
from ._cycles.points import CyclePoint
from ._data.data import Data
from ._data.reader import read_data
from ._inference.fit import compare, fit
from ._inference.posterior import posterior
from ._inference.profile import Profiles
from ._inference.propagation import Estimate
from ._inference.result import Fit
from ._inference.saved import load_fit
from ._inference.tipping import TippingPoint, tipping_point
from ._integration.simulate import Trajectory, simulate
from ._models.base import Model
from ._models.equations import from_equations
from ._models.files import load_model
from ._papers.report import Claim, Report, reproduce
from ._plotting.public import phase_portrait, plot_map
from ._sensitivity.claims import Verdict, check_claim
from ._sensitivity.indices import Indices
from ._sensitivity.local import Sensitivity, sensitivity
from ._sensitivity.management import Change, smallest_change
from ._sensitivity.methods import dgsm, morris, prcc, sobol
from ._steady.equilibria import equilibria
from ._steady.equilibrium import equilibrium
from ._steady.generation_result import NextGeneration
from ._steady.hopf import hopf
from ._steady.points import HopfPoint, Point
from ._steady.reproduction import next_generation, reproduction_number
from ._steady.results import Equilibria, Equilibrium
from ._support.errors import IdentifiabilityWarning, InputError, NumericalError

__version__ = "0.1.0"

# fmt: off
__all__ = [
    "Model", "from_equations", "load_model", "models", "terms",
    "simulate", "Trajectory",
    "equilibria", "equilibrium", "hopf", "Equilibria", "Equilibrium", "Point", "HopfPoint",
    "reproduction_number", "next_generation", "NextGeneration",
    "limit_cycle", "poincare", "return_map", "lyapunov", "LimitCycle", "Section", "Return", "Spectrum",
    "diagram", "curve", "refine", "Diagram", "Branch", "CycleBranch", "Interval", "CyclePoint", "Curve",
    "sweep", "regimes", "basins", "orbit_diagram", "OrbitDiagram",
    "read_data", "datasets", "Data",
    "fit", "compare", "load_fit", "posterior", "tipping_point", "Fit", "Profiles", "Estimate", "TippingPoint",
    "sensitivity", "sobol", "dgsm", "morris", "prcc", "Sensitivity", "Indices",
    "smallest_change", "check_claim", "Change", "Verdict",
    "phase_portrait", "plot_map",
    "reproduce", "Report", "Claim",
    "clear_caches", "InputError", "NumericalError", "IdentifiabilityWarning",
]
# fmt: on
