"""What the global methods share: ranges, evaluation on the sweep engine, and the bootstrap."""

import warnings
from collections.abc import Callable, Mapping
from types import SimpleNamespace
from typing import Any

import numpy as np

from .._batch.engine import Controls
from .._batch.sweep import run_sweep
from .._models.base import Model, check_model
from .._support.errors import InputError, NumericalError, interval, probability, whole_number
from .indices import Indices

Measures = dict[str, np.ndarray]
# The name of the swept function's result. The space keeps it from being that of a parameter. Stores hold it.
OUTPUT = "output "
_RESAMPLES = 200
# A design needs this many more usable blocks than it has parameters.
_SPARE_BLOCKS = 4


class Design:
    """Parameters with their distributions. Methods work in the unit cube of their quantiles.

    Attributes:
        evaluations, missing, kept: After `evaluate`: the samples, those without a value, and the blocks with no gap.
    """

    def __init__(
        self, fn: Any, model: Model, ranges: Mapping[str, Any], level: float, seed: int, controls: Controls
    ) -> None:
        if not callable(fn) or isinstance(fn, Model):
            raise InputError("The first argument must be a function of the model, and the second the model.")
        check_model(model)
        if not isinstance(ranges, Mapping) or not ranges:
            raise InputError('ranges must give some parameters a range, as in {"r": (0.8, 1.2)}.')
        self.model, self.level, self.controls = model, probability("level", level), controls
        self.names = [model._numbers.one(name).name for name in ranges]
        self.distributions = [_distribution(name, given) for name, given in zip(self.names, ranges.values())]
        self.random = np.random.default_rng(whole_number("seed", seed, 0))
        self.evaluations = self.missing = 0

    def quasi_random(self, samples: int, columns: int) -> np.ndarray:
        """Scrambled Sobol points, of which there are `samples` rounded up to a power of two."""
        from scipy.stats import qmc

        power = (whole_number("samples", samples, 8, 2**26) - 1).bit_length()
        return qmc.Sobol(columns, rng=self.random).random_base2(power)

    def values(self, cube: np.ndarray) -> np.ndarray:
        """The parameters at some quantiles."""
        return np.stack(
            [d.ppf(np.clip(cube[..., k], 1e-16, 1 - 1e-16)) for k, d in enumerate(self.distributions)], axis=-1
        )

    def evaluate(self, fn: Callable[[Model], Any], cube: np.ndarray) -> np.ndarray:
        """`fn` at the quantiles (block, member, parameter), as (block, member, ...). A block with a gap is left out."""
        rows = self.values(cube).reshape(-1, len(self.names))
        samples = dict(zip(self.names, rows.T))
        found = run_sweep(fn, self.model, samples=samples, controls=self.controls)[OUTPUT].values
        exists = np.isfinite(found).reshape(*cube.shape[:2], -1).all(axis=2)
        self.evaluations, self.missing, self.kept = exists.size, int((~exists).sum()), exists.all(axis=1)
        if self.kept.sum() < len(self.names) + _SPARE_BLOCKS:
            raise NumericalError(
                f"The function has no value at {self.missing} of {self.evaluations} samples, which leaves too "
                "few. Narrow the ranges."
            )
        return found.reshape(*cube.shape[:2], *found.shape[1:])[self.kept]

    def bootstrap(self, measure: Callable[..., Measures], *blocks: np.ndarray) -> tuple[Measures, Measures]:
        """Measures of some blocks, as (parameter, ...), and their intervals from resampling the blocks."""
        count = len(blocks[0])
        with np.errstate(all="ignore"):
            resamples = (self.random.integers(count, size=count) for _ in range(_RESAMPLES))
            draws = [measure(*(block[chosen] for block in blocks)) for chosen in resamples]
            found = measure(*blocks)
        ends = [(1 - self.level) / 2, (1 + self.level) / 2]
        return found, {name: np.quantile([draw[name] for draw in draws], ends, axis=0) for name in found}

    def report(self, method: str, measures: Measures, intervals: Measures) -> Indices:
        """The result by name."""
        notes = []
        if self.missing:
            percent = 100 * int(self.kept.sum()) // len(self.kept)
            notes.append(
                f"The function has no value at {self.missing} of {self.evaluations} samples. The measures come "
                f"from the {percent}% of the design that avoids them, so they describe only "
                "where it exists."
            )
            warnings.warn(notes[0], stacklevel=3)
        by_name = {measure: dict(zip(self.names, values)) for measure, values in measures.items()}
        ends = {measure: dict(zip(self.names, zip(*bounds))) for measure, bounds in intervals.items()}
        return Indices(method, by_name, ends, self.level, self.evaluations, self.missing, tuple(notes))


def _distribution(name: str, given: Any) -> Any:
    from scipy import stats

    if hasattr(given, "ppf") or hasattr(given, "icdf"):
        given = given if hasattr(given, "ppf") else SimpleNamespace(ppf=given.icdf, pdf=given.pdf)
        if not np.isfinite(given.ppf(0.5)):
            raise InputError(f"The distribution of {name} is not valid. Check its arguments.")
        return given
    if isinstance(given, tuple | list) and len(given) == 3 and "log" in given:
        low, high = interval(name, [v for v in given if v != "log"])
        if low <= 0:
            raise InputError(f"A log-uniform range of {name} must be positive.")
        return stats.loguniform(low, high)
    low, high = interval(name, given)
    return stats.uniform(low, high - low)
