"""A Hopf, fold or branch point in two parameters, as a continuation problem."""

from collections.abc import Sequence
from functools import partial
from typing import Any, NamedTuple

import jax
import numpy as np

from .._models.family import Family
from .._numerics.axis import Axis
from .._numerics.continuation import Problem, Sample
from .._numerics.kernel import evaluate
from .._steady.branches import boundary_end, critical_block
from .._steady.chart import linearise
from .._steady.stability import group_rate, inner_eigenvalues
from .._steady.systems import Setting, degeneracy, real_block, residual
from .._support.tracing import Numeric

AT_DOUBLE_ZERO = "reached a Bogdanov–Takens point"


def _equations(family: Family, system: str, z: Numeric, setting: Setting) -> tuple[Numeric, Numeric]:
    equations = partial(residual, family, system)
    return equations(z, setting), jax.jacfwd(equations)(z, setting)


def _coefficient(family: Family, system: str, z: Numeric, setting: Setting) -> tuple[Numeric]:
    return (degeneracy(family, system, z, setting),)


class Spectrum(NamedTuple):
    """The Jacobian at a sample, its eigenvalues in the face besides the critical ones, and omega² on a Hopf curve."""

    matrix: np.ndarray
    others: np.ndarray
    kappa: float


class CurveProblem(Problem):
    """z holds the coordinates, both parameters' coordinates, and the block's unknowns. The frame is the block.

    The margins are the degeneracy (l1, or the fold's quadratic coefficient), omega², the real parts of the other
    eigenvalues, and the other groups' invasion rates.
    """

    noise = 1e-10

    def __init__(
        self, family: Family, system: str, setting: Setting, axes: tuple[Axis, Axis], groups: list[np.ndarray]
    ) -> None:
        self.family, self.system, self.setting, self.axes = family, system, setting, axes
        self.invades = not (setting.blocks[0].mask & setting.chart.present).any()
        self.groups = [g for g in groups if not (g & setting.blocks[0].mask).any()]
        self.limits = {family.n + k: (0.0, axis.length) for k, axis in enumerate(axes)}

    def at(self, z: np.ndarray, block: Any) -> tuple[np.ndarray, Setting]:
        """The defining system's unknowns and setting at z."""
        n, theta = self.family.n, self.setting.theta.copy()
        theta[self.setting.places] = [axis.value(q) for axis, q in zip(self.axes, z[n:])]
        units = np.array([axis.speed(q) for axis, q in zip(self.axes, z[n:])])
        return np.concatenate([z[:n], np.zeros(2), z[n + 2 :]]), self.setting._replace(
            theta=theta, units=units, blocks=(block,)
        )

    def linearise(self, z: np.ndarray, frame: Any) -> tuple[np.ndarray, np.ndarray]:
        value, slopes = evaluate(_equations, (self.family, self.system), *self.at(z, frame))
        return value, slopes

    def measure(self, sample: Sample) -> None:
        z, setting = self.at(sample.z, sample.frame)
        matrix = np.nan_to_num(evaluate(linearise, (self.family,), setting.chart, setting.theta, z[: self.family.n])[3])
        others = inner_eigenvalues(setting.chart, matrix)
        rates = [group_rate(matrix, g) for g in self.groups]
        size = np.abs(others).max(initial=0) + np.abs(rates).max(initial=0) + 1e-3 * setting.chart.rate
        kappa = z[-1] * sample.frame.size if self.system == "hopf" else size**2
        for critical in (
            np.sqrt(-kappa + 0j) * np.array([1, -1]) if self.system == "hopf" else [0.0] * (not self.invades)
        ):
            others = np.delete(others, np.argmin(np.abs(others - critical)))
        coefficient = 1.0
        if not self.invades and self.system != "cross":
            coefficient = (
                float(
                    evaluate(_coefficient, (self.family, "bautin" if self.system == "hopf" else "cusp"), z, setting)[0]
                )
                if kappa > 0
                else 0.0
            )
        sample.margins = np.concatenate(
            [[np.tanh(np.nan_to_num(coefficient)), kappa / size**2], others.real / size, np.array(rates) / size]
        )
        sample.data = Spectrum(matrix, others, kappa)

    def rebase(self, sample: Sample) -> Sample:
        n, old, facts = self.family.n, sample.frame, sample.data
        if self.system == "hopf":
            block = critical_block(self.setting.chart, facts.matrix, 1j * np.sqrt(abs(facts.kappa)))
            if len(block.guess) != len(old.guess):
                return sample
            # Near a double zero, kappa must be able to pass through zero in a few steps.
            size = max(block.size, 0.05 * block.speed**2 * (abs(sample.tangent[n : n + 2]).max() > 1e-2))
            block = block._replace(
                guess=np.append(block.guess[:-1], block.size / size),
                size=np.asarray(size),
                speed=np.asarray(block.speed),
            )
        else:
            vector = sample.z[n + 2 : 2 * n + 2]
            block = real_block(old.mask, vector, self.system == "cross")
        z = np.concatenate([sample.z[: n + 2], block.guess])
        try:
            tangent = self.newton(z, block, np.concatenate([sample.tangent[: n + 2], 0 * block.guess]))[1]
        except np.linalg.LinAlgError:
            return sample
        return Sample(z, tangent / np.linalg.norm(tangent), block, sample.margins, facts)

    def longest_step(self, sample: Sample) -> float:
        speed = np.abs(sample.tangent[self.family.n : self.family.n + 2]).max()
        return min(0.12 / max(speed, 1e-9), 0.5 if speed > 1e-3 else 1.5)

    def signature(self, sample: Sample) -> np.ndarray:
        return sample.z[: self.family.n + 2]

    def stop(self, samples: Sequence[Sample]) -> str | None:
        n = self.family.n
        before, last = samples[-2:]
        if last.data.kappa < 0:
            return AT_DOUBLE_ZERO
        if self.system == "cross" and abs(last.z[-1]) > 1e-8:
            return "the branches no longer cross"
        if max(np.abs(s.tangent[n : n + 2]).max() for s in (before, last)) < 1e-7 or np.abs(last.z[:n]).max() > 65:
            return boundary_end(self.family, self.setting.chart, last.tangent[:n] / np.abs(last.tangent[:n]).max())
        return None
