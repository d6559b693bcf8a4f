"""The rules for delays in equation text, which are checked when a model is built."""

from collections.abc import Collection, Iterator, Mapping

from .._support.errors import InputError
from .expression import Form, Syntax, names_in

# A delayed definition is evaluated anew for each use, so nested ones multiply.
MAX_LOOKS = 300


def _delayed_parts(node: Syntax) -> Iterator[Syntax]:
    if node.kind is Form.DELAYED:
        yield node
    for child in node.children:
        yield from _delayed_parts(child)


def check_delays(trees: Collection[Syntax], definitions: Mapping[str, Syntax], varying: Collection[str]) -> bool:
    """Whether some equations have delays, all of which must be fixed. The definitions are in order."""
    needs: dict[str, set[str]] = {}
    looks: dict[str, int] = {}

    def looks_in(tree: Syntax) -> int:
        count = 0
        for delayed, lag in (part.children for part in _delayed_parts(tree)):
            (name,) = names_in(delayed)
            _require_fixed(name, names_in(lag), varying)
            count += 1 + sum(looks.get(own, 0) for own in needs.get(name, ()))
        return min(count, MAX_LOOKS + 1)

    if not any(True for tree in (*definitions.values(), *trees) for _ in _delayed_parts(tree)):
        return False
    for name, tree in definitions.items():
        looks[name] = looks_in(tree)
        # Only the definitions that hold a delay are kept, so that these sets stay small.
        needs[name] = {name} if looks[name] else set()
        needs[name] = needs[name].union(*(needs.get(own, ()) for own in names_in(tree)))
    if sum(looks.values()) + sum(map(looks_in, trees)) > MAX_LOOKS:
        raise InputError(f"The equations have more than the limit of {MAX_LOOKS} delayed values, nested ones included.")
    return True


def _require_fixed(name: str, in_delay: set[str], varying: Collection[str]) -> None:
    if name not in varying:
        raise InputError(f"{name} does not change, so it has no delayed value. For a product, write {name}*(t - ...).")
    if moving := sorted(in_delay & set(varying)):
        cause = "the time" if moving == ["t"] else next(own for own in moving if own != "t")
        raise InputError(
            f"The delay of {name} depends on {cause}. A delay that depends on the state or on time is not supported: "
            "write it with parameters and numbers."
        )
