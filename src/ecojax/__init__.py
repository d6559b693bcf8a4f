"""Equilibria, bifurcations, cycles, sweeps and fits for models of predators, prey and disease.

Importing has two side effects. It turns on float64 in JAX, unless `JAX_ENABLE_X64` is set. Before JAX 0.12 it also adds
one flag to `XLA_FLAGS`, which makes loops on a CPU about ten times as fast. Each part, and JAX itself, loads on first
use.
"""

import typing as _typing

from ._support import config as _config
from ._support import loading as _loading

_config.configure()

if _typing.TYPE_CHECKING:
    from . import datasets, models, terms
    from ._batch.basins import basins
    from ._batch.orbit_diagram import OrbitDiagram, orbit_diagram
    from ._batch.regimes import regimes
    from ._batch.sweep import sweep
    from ._bifurcation.branches import Branch, CycleBranch
    from ._bifurcation.curve import curve
    from ._bifurcation.curve_result import Curve
    from ._bifurcation.diagram import Diagram, diagram
    from ._bifurcation.intervals import Interval
    from ._bifurcation.refine import refine
    from ._compilation.cache import clear_caches
    from ._cycles.limit_cycle import limit_cycle
    from ._cycles.lyapunov import Spectrum, lyapunov
    from ._cycles.orbit import LimitCycle
    from ._cycles.poincare import Return, Section, poincare, return_map
    from ._cycles.points import CyclePoint
    from ._cycles.reproduction import reproduction_number
    from ._data.data import Data
    from ._data.reader import read_data
    from ._formats.loading import load_model
    from ._inference.fit import compare, fit
    from ._inference.posterior import posterior
    from ._inference.profile import Profiles
    from ._inference.propagation import Estimate
    from ._inference.result import Fit
    from ._inference.tipping import TippingPoint, tipping_point
    from ._integration.simulate import simulate
    from ._integration.taylor_solver import Taylor
    from ._integration.trajectory import Trajectory
    from ._models.base import Model
    from ._models.building import from_equations
    from ._papers.report import Claim, Report, reproduce
    from ._plotting.public import phase_portrait, plot_map
    from ._portrait.portrait import portrait
    from ._portrait.result import Check, Portrait, Region
    from ._sensitivity.claims import Verdict, check_claim
    from ._sensitivity.indices import Indices
    from ._sensitivity.local import Sensitivity, sensitivity
    from ._sensitivity.management import Change, smallest_change
    from ._sensitivity.methods import dgsm, morris, prcc, sobol
    from ._steady.equilibria import equilibria
    from ._steady.equilibrium import equilibrium
    from ._steady.fluctuations import Fluctuations, fluctuations
    from ._steady.generation_result import NextGeneration
    from ._steady.hopf import hopf
    from ._steady.points import HopfPoint, Point
    from ._steady.reproduction import next_generation
    from ._steady.results import Equilibria, Equilibrium
    from ._storage.loading import load_fit, load_result
    from ._support.errors import FitWarning, IdentifiabilityWarning, InputError, NumericalError
else:
    __getattr__ = _loading.on_first_use(
        __name__,
        {
            "": "datasets models terms",
            "_batch.basins": "basins",
            "_batch.orbit_diagram": "OrbitDiagram orbit_diagram",
            "_batch.regimes": "regimes",
            "_batch.sweep": "sweep",
            "_bifurcation.branches": "Branch CycleBranch",
            "_bifurcation.curve": "curve",
            "_bifurcation.curve_result": "Curve",
            "_bifurcation.diagram": "Diagram diagram",
            "_bifurcation.intervals": "Interval",
            "_bifurcation.refine": "refine",
            "_compilation.cache": "clear_caches",
            "_cycles.limit_cycle": "limit_cycle",
            "_cycles.lyapunov": "Spectrum lyapunov",
            "_cycles.orbit": "LimitCycle",
            "_cycles.poincare": "Return Section poincare return_map",
            "_cycles.points": "CyclePoint",
            "_cycles.reproduction": "reproduction_number",
            "_data.data": "Data",
            "_data.reader": "read_data",
            "_inference.fit": "compare fit",
            "_inference.posterior": "posterior",
            "_inference.profile": "Profiles",
            "_inference.propagation": "Estimate",
            "_inference.result": "Fit",
            "_inference.tipping": "TippingPoint tipping_point",
            "_integration.simulate": "simulate",
            "_integration.trajectory": "Trajectory",
            "_integration.taylor_solver": "Taylor",
            "_models.base": "Model",
            "_models.building": "from_equations",
            "_formats.loading": "load_model",
            "_papers.report": "Claim Report reproduce",
            "_plotting.public": "phase_portrait plot_map",
            "_portrait.portrait": "portrait",
            "_portrait.result": "Check Portrait Region",
            "_sensitivity.claims": "Verdict check_claim",
            "_sensitivity.indices": "Indices",
            "_sensitivity.local": "Sensitivity sensitivity",
            "_sensitivity.management": "Change smallest_change",
            "_sensitivity.methods": "dgsm morris prcc sobol",
            "_steady.equilibria": "equilibria",
            "_steady.equilibrium": "equilibrium",
            "_steady.fluctuations": "Fluctuations fluctuations",
            "_steady.generation_result": "NextGeneration",
            "_steady.hopf": "hopf",
            "_steady.points": "HopfPoint Point",
            "_steady.reproduction": "next_generation",
            "_steady.results": "Equilibria Equilibrium",
            "_storage.loading": "load_fit load_result",
            "_support.errors": "FitWarning IdentifiabilityWarning InputError NumericalError",
        },
    )

__version__ = "0.1.0"

# fmt: off
__all__ = [
    "Model", "from_equations", "load_model", "models", "terms",
    "simulate", "Trajectory", "Taylor",
    "equilibria", "equilibrium", "hopf", "Equilibria", "Equilibrium", "Point", "HopfPoint",
    "reproduction_number", "next_generation", "NextGeneration", "fluctuations", "Fluctuations",
    "limit_cycle", "poincare", "return_map", "lyapunov", "LimitCycle", "Section", "Return", "Spectrum",
    "diagram", "curve", "refine", "Diagram", "Branch", "CycleBranch", "Interval", "CyclePoint", "Curve",
    "portrait", "Portrait", "Region", "Check",
    "sweep", "regimes", "basins", "orbit_diagram", "OrbitDiagram",
    "read_data", "datasets", "Data",
    "fit", "compare", "load_fit", "posterior", "tipping_point", "Fit", "Profiles", "Estimate", "TippingPoint",
    "sensitivity", "sobol", "dgsm", "morris", "prcc", "Sensitivity", "Indices",
    "smallest_change", "check_claim", "Change", "Verdict",
    "phase_portrait", "plot_map",
    "reproduce", "Report", "Claim",
    "load_result", "clear_caches", "InputError", "NumericalError", "IdentifiabilityWarning", "FitWarning",
]
# fmt: on


def __dir__() -> list[str]:
    return sorted({*__all__, *globals()})
