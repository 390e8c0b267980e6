"""From the `family=` option to a family for each wire."""

from collections.abc import Hashable, Mapping, Sequence
from functools import cache
from typing import Any

from .dilation import Dilation
from .family import Family
from .projective import Projective
from .stage import has_ancilla

FAMILIES: dict[str, type[Family]] = {family.name: family for family in (Projective, Dilation)}
MIXED = "mixed"


@cache
def _default(name: str) -> Family:
    return FAMILIES[name]()


def as_family(option: Any) -> Family:
    """A family, from itself or its name. "mixed" starts out as a dilation."""
    if isinstance(option, Family):
        return option
    if not isinstance(option, str) or option not in (*FAMILIES, MIXED):
        raise ValueError(
            f"family must be one of {[*FAMILIES, MIXED]}, a Projective or Dilation object, or a "
            f"list or dict with one for each wire, got {option!r}."
        )
    return _default(Dilation.name if option == MIXED else option)


def listed_families(option: Any) -> list[Family]:
    """Every family that the option names."""
    if isinstance(option, Mapping):
        option = list(option.values())
    return [as_family(part) for part in (option if isinstance(option, list | tuple) else [option])]


def families_for(
    option: Any, wires: Sequence[Hashable], register: Sequence[Hashable]
) -> list[Family]:
    """The family of each measured wire.

    A list has one entry for each wire of the device's `register`, or for each measured wire.
    A dict is by wire label, and the wires that it leaves out are projective.
    """
    if isinstance(option, list | tuple):
        if len(option) not in (len(register), len(wires)):
            raise ValueError(f"family has {len(option)} entries for {len(wires)} wires.")
        option = dict(zip(register if len(option) == len(register) else wires, option, strict=True))
    if not isinstance(option, Mapping):
        return [as_family(option)] * len(wires)
    if unknown := [wire for wire in option if wire not in register]:
        raise ValueError(f"family names the wires {unknown}, which are not among {list(register)}.")
    return [as_family(option.get(wire, Projective.name)) for wire in wires]


def ancillas_for(
    families: Sequence[Family], wires: Sequence[Hashable]
) -> dict[Hashable, Hashable | None]:
    """For each wire that needs an ancilla, the one that its family names, or None."""
    ancillas: dict[Hashable, Hashable | None] = {}
    for family in dict.fromkeys(families):
        if has_ancilla(family.steps):
            users = [wire for wire, own in zip(wires, families, strict=True) if own is family]
            named = getattr(family, "ancillas", None)
            if named is not None and len(named) < len(users):
                raise ValueError(
                    f"Too few ancillas: wires {users} need one each, got {list(named)}."
                )
            ancillas.update(zip(users, named or [None] * len(users), strict=False))
    return ancillas
