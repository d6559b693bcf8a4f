from ._support import config as _config
from . import models, terms
from ._models.base import Model
from ._models.equations import from_equations
from ._models.files import load_model
from ._integration.simulate import simulate
from ._support.errors import InputError, NumericalError
from ._steady.equilibria import equilibria, equilibrium
from ._steady.hopf import hopf
from ._cycles.limit_cycle import limit_cycle
from ._cycles.lyapunov import lyapunov
from ._cycles.poincare import poincare, return_map
from ._bifurcation.curve import curve
from ._bifurcation.diagram import diagram
from ._bifurcation.refine import refine
from ._steady.reproduction import reproduction_number
from . import datasets
from ._batch.orbit_diagram import orbit_diagram
from ._batch.regimes import basins, regimes
from ._batch.sweep import sweep
from ._data.reader import read_data
from ._inference.fit import compare, fit
from ._inference.posterior import posterior
from ._inference.saved import load_fit
from ._inference.tipping import tipping_point
