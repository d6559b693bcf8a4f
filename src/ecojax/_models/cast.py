"""Who is present in an equilibrium or a cycle, in words."""

import re
from collections.abc import Sequence
from typing import NamedTuple

from .groups import in_words, split_entry

# The usual names of classes: a letter, perhaps with one more, a number or a subscript, or else a word.
_SUFFIX = r"(?:[a-z]?|[_\d]\w*)"
_SUSCEPTIBLE = re.compile(rf"s{_SUFFIX}|suscept\w*", re.IGNORECASE)
_INFECTIOUS = re.compile(rf"i{_SUFFIX}|infect\w*", re.IGNORECASE)
_EXPOSED = re.compile(rf"e{_SUFFIX}|exposed\w*|latent\w*", re.IGNORECASE)
_RECOVERED = re.compile(rf"r{_SUFFIX}|recover\w*|removed\w*|immune\w*", re.IGNORECASE)


def _named(pattern: re.Pattern[str], states: Sequence[str]) -> list[str]:
    return [state for state in states if pattern.fullmatch(split_entry(state)[0])]


class Cast(NamedTuple):
    """A model's states, and those that carry infection. It chooses words, and never changes a number."""

    states: tuple[str, ...]
    infected: frozenset[str]

    @classmethod
    def of(cls, states: tuple[str, ...], declared: Sequence[str] = (), signed: Sequence[str] = ()) -> "Cast":
        """Unless some are `declared` infected, populations named like I and E are, in a model that has an S too.

        The susceptibles need no equation if all the states are named like I, E or R.
        """
        infectious, exposed = _named(_INFECTIOUS, states), _named(_EXPOSED, states)
        is_whole = len({*infectious, *exposed, *_named(_RECOVERED, states)}) == len(states)
        is_epidemic = infectious and (is_whole or _named(_SUSCEPTIBLE, states)) and not set(infectious) & set(signed)
        return cls(states, frozenset(declared or ([*infectious, *exposed] if is_epidemic else ())))

    def is_disease_free(self, present: Sequence[str]) -> bool:
        """Where the healthy have no equation, a state with nobody present is free of disease and not extinct."""
        healthy = set(self.states) - self.infected - set(_named(_RECOVERED, self.states))
        return bool(self.infected) and self.infected.isdisjoint(present) and bool(present or not healthy)

    def subject(self, noun: str, present: Sequence[str], count: int = 1) -> str:
        """As in "cycle of N and P", "disease-free state of S" or "extinction". Any count above 1 gives the plural."""
        if self.is_disease_free(present):
            noun = "disease-free " + ("state" if noun == "equilibrium" else noun)
        elif not present:
            return "extinction"
        noun = noun if count == 1 else "equilibria" if noun == "equilibrium" else f"{noun}s"
        return f"{noun} of {in_words(present, self.states)}" if present else noun

    def the(self, noun: str, present: Sequence[str]) -> str:
        """The same for one, with its article."""
        subject = self.subject(noun, present)
        return subject if subject == "extinction" else f"the {subject}"
