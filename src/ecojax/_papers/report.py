"""A paper's claims beside what ecojax computes."""

import importlib
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field
from decimal import Decimal
from functools import cached_property
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from .._support.errors import unknown
from .._support.files import PathLike, save_figure, write_json
from .._support.notebook import as_html
from .._support.progress import progress_bar
from .._support.tables import show, table

PAPERS = {
    "arino": "Chattopadhyay and Arino (1999)",
    "bercia": "Bercia",
    "naji": "Naji and Mustafa (2012)",
    "zhou": "Zhou and Guo (2012)",
}


class Claim(NamedTuple):
    """One statement of a paper. `agrees` is None for a finding on which the paper is silent."""

    subject: str
    paper: str
    ours: str
    agrees: bool | None


def printed(subject: str, paper: str, ours: Any) -> Claim:
    """Numbers as printed. Each agrees if ours rounds, or cuts off, to it."""
    texts, values = paper.split(", "), np.ravel(ours)
    units = np.array([10.0 ** int(Decimal(text).as_tuple().exponent) for text in texts])
    numbers = np.array(texts, dtype=float)
    excess = (values - numbers) * np.where(numbers < 0, -1, 1) / units
    digits = max(len(Decimal(text).as_tuple().digits) for text in texts)
    return Claim(subject, paper, show(values, max(6, digits + 2)), bool(((excess >= -0.5 - 1e-6) & (excess < 1)).all()))


def formula(subject: str, paper: Any, ours: Any) -> Claim:
    """A closed form, evaluated at the paper's parameters. It agrees if it is right to 1e-7."""
    paper, ours = np.ravel(paper), np.ravel(ours)
    return Claim(
        subject,
        show(paper, 7),
        show(ours, 7),
        bool(np.allclose(ours, paper, rtol=1e-7, atol=1e-12 * np.abs(paper).max() + 1e-14)),
    )


def stated(subject: str, paper: str, ours: str) -> Claim:
    """A statement in words, which agrees if the computed words are the same."""
    return Claim(subject, paper, ours, paper == ours)


def holds(subject: str, verdict: Any) -> Claim:
    """A claim about a region, from `check_claim`."""
    return Claim(
        subject,
        "holds",
        f"fails at {show(verdict.worst, 3)}" if verdict.refuted else "no counterexample",
        not verdict.refuted,
    )


def found(subject: str, ours: Any) -> Claim:
    """A result that the paper does not have."""
    return Claim(subject, "", show(ours, 8), None)


def criticality(point: Any) -> str:
    """The kind of a Hopf point."""
    return "supercritical" if point.l1 < 0 else "subcritical"


def outcome(model: Any, x0: Any) -> str:
    """What a trajectory settles on, as "cycle of S, Y" or "equilibrium of S, I"."""
    import ecojax as ej

    try:
        return f"cycle of {', '.join(ej.limit_cycle(model, x0).present)}"
    except ej.NumericalError:
        end = np.asarray(ej.simulate(model, x0, [0, 20_000]).ys[-1])
        reached = [e for e in ej.equilibria(model) if e.stable and np.allclose(end, e.state, rtol=1e-2, atol=1e-6)]
        return f"equilibrium of {', '.join(reached[0].present)}" if reached else "nothing simple"


def at(points: Sequence[Any], kind: str, face: Iterable[str], *invaders: str) -> list[Any]:
    """The points of one kind at which some states are present. Text stands for its letters."""
    return [p for p in points if (p.kind, p.present, p.invaders) == (kind, tuple(face), invaders)]


def one(points: Sequence[Any], kind: str, face: Iterable[str], *invaders: str) -> Any:
    """The only such point."""
    (point,) = at(points, kind, face, *invaders)
    return point


@dataclass(frozen=True, repr=False)
class Report:
    """The result of `reproduce`.

    Attributes:
        paper: The paper's short name.
        claims: Its claims, each with our value and the verdict.
    """

    paper: str
    claims: tuple[Claim, ...]
    _drawings: dict[str, Callable[[], Any]] | None = field(compare=False)  # None once it has been saved

    def __reduce__(self) -> tuple[Any, ...]:
        return Report, (self.paper, self.claims, None)

    @cached_property
    def figures(self) -> dict[str, Any]:
        """The paper's figures, drawn anew, by name."""
        if self._drawings is None:
            return reproduce(self.paper).figures
        drawn = {name: np.ravel(draw())[0].figure for name, draw in self._drawings.items()}
        for name, figure in drawn.items():
            figure.suptitle(f"{PAPERS[self.paper]}, {name.replace('-', ' ')}", fontsize="medium")
        return drawn

    def save_figures(self, folder: PathLike) -> list[Path]:
        """Write the figures as PNG files, and return their paths."""
        return [save_figure(figure, Path(folder) / f"{self.paper}-{name}.png") for name, figure in self.figures.items()]

    def to_json(self, path: PathLike | None = None) -> str:
        """The JSON text, which is also written to `path` if that is given."""
        return write_json("report", 1, {"paper": self.paper, "claims": [c._asdict() for c in self.claims]}, path)

    def _repr_html_(self) -> str:
        return as_html(self)

    def __repr__(self) -> str:
        rows = [(c.subject, c.paper, c.ours, {True: "yes", False: "NO", None: "new"}[c.agrees]) for c in self.claims]
        verdicts = [c.agrees for c in self.claims]
        total = (
            f"{verdicts.count(True)} agree, {verdicts.count(False)} do not, and {verdicts.count(None)} are "
            "not in the paper."
        )
        return "\n".join([PAPERS[self.paper], table(("claim", "paper", "ours", "agrees"), rows), total])


def reproduce(paper: str, *, progress: bool | None = None) -> Report:
    """Recompute the claims of one paper: "arino", "bercia", "naji" or "zhou". It takes a minute or two."""
    names = [
        name
        for name, title in PAPERS.items()
        if name in str(paper).lower() or str(paper).lower() in title.lower().split()[:3:2]
    ]
    if len(names) != 1:
        raise unknown("paper", paper, PAPERS)
    drawings: dict[str, Callable[[], Any]] = {}
    claims = []
    with progress_bar(progress, PAPERS[names[0]], unit="claims") as bar:
        for claim in importlib.import_module(f"{__package__}.{names[0]}").claims(drawings):
            claims.append(claim)
            bar.update()
    return Report(names[0], tuple(claims), drawings)
