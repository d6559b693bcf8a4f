"""Seeded models with switches, in random spellings and units, and their judges.

A web has per-capita rates that are linear between its switches, so each equilibrium solves a linear system. A course of
treatment is linear between its dates, so it is a product of matrix exponentials.

`python -m generated.switched FIRST LAST`, in the folder `tests`, judges a range of seeds.
"""

import sys
from collections import Counter
from dataclasses import dataclass
from itertools import pairwise, product

import jax
import numpy as np
from generated import judge
from scipy.linalg import expm

import ecojax as ej

ABOVE = ("step({x} - {c})", "(1 - step({c} - {x}))", "step({x}/{c} - 1)", "(1 + sign({x} - {c}))/2")
CAPPED = ("min({x}, {c})", "({x} - max(0, {x} - {c}))", "({x} + {c} - abs({x} - {c}))/2", "{c}*min({x}/{c}, 1)")
BELOW, ON, OVER = range(3)


@dataclass
class Web:
    """x_i' = x_i (r_i + A_ij x_j - h_i step(x_i - c_i) + b_ij min(x_j, k_j)). The parameter is the last r."""

    title: str
    r: np.ndarray
    A: np.ndarray
    h: np.ndarray
    c: np.ndarray
    b: np.ndarray
    k: np.ndarray
    range: tuple

    def equilibria(self, last=None):
        """Each state, and whether it is stable."""
        r, found = np.append(self.r[:-1], self.r[-1] if last is None else last), []
        harvests = product(*(range(3) if h else [BELOW] for h in self.h))
        caps = product(*((False, True) if column.any() else [False] for column in self.b.T))
        for face, sides, capped in product(product([False, True], repeat=len(r)), harvests, caps):
            face, sides, capped = map(np.array, (face, sides, capped))
            slides, matrix = sides == ON, self.A + self.b * ~capped
            rates = r + self.b @ (self.k * capped) - self.h * (sides == OVER)
            # The share of a harvest takes its stock's place among the unknowns.
            system, known = np.where(slides, -np.diag(self.h), matrix), -rates - matrix @ (self.c * slides)
            if (~face & (sides != BELOW)).any() or np.linalg.matrix_rank(
                system[np.ix_(face, face)] / np.abs(system).max(axis=0)[face]
            ) < face.sum():
                continue
            solved = np.zeros(len(r))
            solved[face] = np.linalg.solve(system[np.ix_(face, face)], known[face])
            x, free = np.where(slides, self.c, solved), face & ~slides
            on_side = np.where(slides, (solved > 0) & (solved < 1), (x > self.c) == (sides == OVER)) | (self.h == 0)
            if (x[face] > 0).all() and on_side.all() and ((x > self.k) == capped)[self.b.any(axis=0)].all():
                growth = [
                    *np.linalg.eigvals((x[:, None] * matrix)[np.ix_(free, free)]).real,
                    *(rates + matrix @ x)[~face],
                ]
                found.append((x, max([*growth, *-self.h[slides]]) < 0))
        return found


def web(seed):
    random = np.random.default_rng([4, seed])
    n, size, time = random.integers(1, 4), 10.0 ** random.integers(-3, 7), 10.0 ** random.integers(-2, 3)
    A = -random.uniform(0, 0.7, (n, n)) * (1 - np.eye(n)) - np.eye(n)
    h = random.uniform(0.1, 0.8, n) * random.choice([0, 1, 1, -0.5], n)
    b = random.uniform(0.3, 1.8, (n, n)) * (np.arange(n) == random.integers(n)) * (random.random((n, 1)) < 0.6)
    h[0] = h[0] or 0.4 * (not b.any())
    c, k = size * random.uniform(0.2, 0.8, (2, n))
    case = Web(
        "",
        time * random.uniform(0.4, 1.2, n),
        time * A / size,
        time * h,
        c,
        time * b / size,
        k,
        (-0.7 * time, 1.5 * time),
    )
    parameters, equations = {}, {}

    def name(text, value):
        parameters[text] = value
        return text

    for i in range(n):
        terms = [name(f"r{i}", case.r[i]), *(f"{name(f'a{i}{j}', case.A[i, j])}*x{j}" for j in range(n))]
        if h[i]:
            terms.append(
                f"-{name(f'h{i}', case.h[i])}*" + random.choice(ABOVE).format(x=f"x{i}", c=name(f"c{i}", c[i]))
            )
        for j in np.flatnonzero(b[i]):
            terms.append(
                f"{name(f'b{i}{j}', case.b[i, j])}*" + random.choice(CAPPED).format(x=f"x{j}", c=name(f"k{j}", k[j]))
            )
        written_out = random.random() < 0.5
        equations[f"x{i}"] = (
            " + ".join(f"x{i}*({term})" for term in terms) if written_out else f"x{i}*({' + '.join(terms)})"
        )
    case.title = str(equations)
    return ej.from_equations(equations, parameters, initial=size * random.uniform(0.1, 1, n)), case, [f"size {size:g}"]


def check_equilibria(model, case):
    expected, found = case.equilibria(), ej.equilibria(model)
    assert len(found) == len(expected), f"{found}\nexpected {expected}"
    for x, stable in expected:
        (e,) = [e for e in found if np.allclose(e.state, x, rtol=1e-8, atol=0)]
        assert e.stable == stable, f"{found}\nexpected {expected}"


def check_diagram(model, case):
    found = ej.diagram(model, f"r{len(case.r) - 1}", case.range, cycles=False)
    values = np.array([float(point.value) for point in found.points])
    for stretch in found.intervals:
        listed = Counter(names for _, names in stretch.attractors)
        for value in stretch.low + (stretch.high - stretch.low) * np.array([1e-4, 0.2, 0.5, 0.8, 1 - 1e-4]):
            stable = Counter(tuple(np.array(model.states)[x > 0]) for x, own in case.equilibria(value) if own)
            assert listed == stable, f"at {value}: {stable}\n{found}"
        assert stretch.high == case.range[1] or np.isclose(values, stretch.high, 1e-7, 0).any(), found
    for value in np.linspace(*case.range, 24)[1:-1]:
        crossings = sum((np.diff(np.sign(branch.values - value)) != 0).sum() for branch in found.branches)
        assert crossings == len(case.equilibria(value)), f"at {value}: {crossings}, {case.equilibria(value)}\n{found}"
    if doubts := [note for note in found.notes if "tally" not in note]:
        raise judge.Refused(" ".join(doubts))


def check_regimes(model, case):
    values = np.interp([0.137, 0.51, 0.83], [0, 1], case.range)
    found = ej.regimes(model, None, {f"r{len(case.r) - 1}": values})
    for value, kind, peaks in zip(values, found["kind"].values, found["maximum"].values):
        if kind != "equilibrium":
            raise judge.Refused(f"{kind} at {value}")
        assert any(stable and np.allclose(peaks, x, 1e-6, 0) for x, stable in case.equilibria(value)), (value, peaks)


WINDOWS = (
    "step(t - t1)*step(t2 - t)",
    "(step(t - t1) - step(t - t2))",
    "step((t - t1)*(t2 - t))",
    "step(min(t - t1, t2 - t))",
)
DAILY = ("step(w - mod(t, T))", "step(w/T - t/T + floor(t/T))", "step(cos(2*pi*(t - w/2)/T) - cos(pi*w/T))")


@dataclass
class Course:
    """A chain of compartments with a dose for w in each period T, a faster loss from t1 to t2, and a transfer at tp."""

    title: str
    flows: np.ndarray
    dose: float
    start: np.ndarray
    dates: dict
    end: float

    def solution(self, dates):
        """Complex dates give derivatives, by their imaginary part."""
        t1, t2, tp, w, T = (dates[name] for name in ("t1", "t2", "tp", "w", "T"))
        doses = [k * T + lag for k in range(int(self.end / T.real) + 1) for lag in (0, w)]
        edges = sorted([t1, t2, tp, *(t for t in doses if t.real < self.end), self.end], key=np.real)
        x, n = np.append(self.start, self.dose).astype(complex), len(self.start)
        for first, last in pairwise(edges):
            middle, matrix = (first + last).real / 2, np.zeros((n + 1, n + 1))
            matrix[:n, :n] = self.flows * (1 + np.eye(n) * (t1.real < middle < t2.real))
            matrix[0, n] = (middle % T.real < w.real) / self.dates["w"]
            x = expm(matrix * (last - first)) @ x
            if last is tp:
                x[[0, n - 1]] += np.array([-0.4, 0.4]) * x[0]
        return x[:n]


def course(seed):
    random = np.random.default_rng([5, seed])
    n, size, time = random.integers(2, 5), 10.0 ** random.integers(-6, 7), 10.0 ** random.integers(-3, 4)
    rates = random.uniform(0.3, 3, n) * random.choice([1, 1, 1, 1e4], n) / time
    rates[[0, -1]] = np.minimum(rates[[0, -1]], 3 / time)
    t1, tp, period = time * random.uniform([0.5, 0.5, 2], [8, 9, 4])
    dates = {"t1": t1, "t2": t1 + time * 10 ** random.uniform(-3, 0), "tp": tp, "T": period}
    dates["w"] = period * 10 ** random.uniform(-3, -0.5)
    flows, start = np.diag(rates[:-1], -1) - np.diag(rates), size * random.random(n) * (random.random(n) < 0.5)
    inflows = [
        f"{size / dates['w']!r}*{random.choice(DAILY)}".replace("np.float64", ""),
        *(f"k{i}*x{i}" for i in range(n - 1)),
    ]
    equations = {f"x{i}": f"{inflow} - k{i}*x{i}*(1 + {random.choice(WINDOWS)})" for i, inflow in enumerate(inflows)}
    events = [{"at": "tp", "set": {"x0": "0.6*x0", f"x{n - 1}": f"x{n - 1} + 0.4*x0"}}]
    model = ej.from_equations(equations, {**dates, **{f"k{i}": rate for i, rate in enumerate(rates)}}, events=events)
    return model, Course(str(equations), flows, size, start, dates, 10 * time), [f"size {size:g}", f"time {time:g}"]


def check_course(model, case):
    np.testing.assert_allclose(
        ej.simulate(model, case.start, [0, case.end]).ys[-1], case.solution(case.dates).real, 1e-7
    )


def check_slopes_in_dates(model, case):
    slopes = jax.jacfwd(lambda dates: ej.simulate(model.replace(dates), case.start, [0, case.end]).ys[-1])(case.dates)
    sizes = case.solution(case.dates).real
    for name, date in case.dates.items():
        exact = case.solution({**case.dates, name: date * (1 + 1e-20j)}).imag * 1e20
        np.testing.assert_allclose(slopes[name] * date / sizes, exact / sizes, 1e-6, 1e-6, err_msg=name)


if __name__ == "__main__":
    seeds = range(*map(int, sys.argv[1:3]))
    judge.main(seeds, (check_equilibria, check_diagram, check_regimes), web)
    judge.main(seeds, (check_course, check_slopes_in_dates), course)
