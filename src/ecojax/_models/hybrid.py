"""Which families need the hybrid solver."""

import warnings

from .._graph.switches import has_switches
from .._support.tables import listing
from .family import Family
from .graph import graph_of, is_in_arrays, is_wide, survey_of
from .wide import can_follow


def is_hybrid(family: Family) -> bool:
    """Whether a family has switches, inputs or events."""

    def find() -> bool:
        if not is_wide(family):
            return has_switches(graph_of(family).rates)
        return bool(survey_of(family).switches) and (family.is_text or can_follow(survey_of(family)))

    return family.is_driven or family.derived("has switches", find)


def has_unguarded_pulses(family: Family) -> bool:
    """Whether indexed equations can make a smooth pulse in time, of which a Runge–Kutta step has no warning."""
    return family.is_text and is_in_arrays(family) and bool(survey_of(family).pulses)


def warn_of_hidden_jumps(family: Family, reads_graph: bool = True) -> None:
    """Say if the rates may jump unseen. A verb that does not read the graph of a wide family sees by its survey."""
    if family.is_driven:
        return
    if reads_graph or not is_wide(family):
        hidden = graph_of(family).hidden
    else:
        survey = survey_of(family)
        unfollowed = () if is_hybrid(family) else (survey.steps[k].name for k in survey.switches)
        hidden = tuple(dict.fromkeys([*survey.hidden, *unfollowed]))
    if hidden:
        warnings.warn(
            f"The rates may switch inside the operation {listing(hidden)}, which cannot be read. A step can pass over "
            "such a switch, and derivatives miss its jump. Write it with jnp.where, or a table of values as inputs=.",
            stacklevel=3,
        )
