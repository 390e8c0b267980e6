"""Finding an ancilla for each wire that needs one."""

from collections.abc import Hashable, Mapping, Sequence

import numpy as np
from scipy.optimize import linear_sum_assignment

from ..core.engine.sampler import TooFewAncillasError
from ..core.povms.detector import Site

# For each wire that needs one, its ancilla, or None to allocate one.
Ancillas = Mapping[Hashable, Hashable | None]

_ADVICE = 'With family="mixed", wires without an ancilla are measured projectively.'
_UNUSABLE = 1e6


def allocate_labels(
    wires: Sequence[Hashable],
    ancillas: Ancillas,
    device_wires: Sequence[Hashable] | None,
) -> tuple[Site, ...]:
    """Sites on a fully connected device. Without `device_wires`, any label is available."""
    named = [label for label in ancillas.values() if label is not None]
    for label in named:
        if label in wires or named.count(label) > 1:
            raise ValueError(f"Wire {label!r} cannot be an ancilla: it is in use already.")
        if device_wires is not None and label not in device_wires:
            raise ValueError(f"The ancilla {label!r} is not among the device's wires.")
    unnamed = [wire for wire, label in ancillas.items() if label is None]
    if device_wires is None:
        found: dict[Hashable, Hashable] = {wire: f"ancilla of {wire}" for wire in unnamed}
    else:
        free = [label for label in device_wires if label not in wires and label not in named]
        if len(free) < len(unnamed):
            raise TooFewAncillasError(
                f"Too few ancillas: {len(unnamed)} wires need one, but the device has only "
                f"{len(free)} unused wires. Give it more wires. {_ADVICE}",
                unnamed[len(free) :],
            )
        found = dict(zip(unnamed, free, strict=False))
    return tuple(Site(wire, found.get(wire, ancillas.get(wire))) for wire in wires)


def allocate_neighbours(
    qubits: Mapping[Hashable, int],
    ancillas: Ancillas,
    edge_errors: Mapping[tuple[int, int], float],
) -> tuple[Site, ...]:
    """Sites on a chip: as many wires as possible get a neighbour, with the least total error.

    `edge_errors` holds the usable (qubit, free neighbour) pairs.
    """
    needy, free = list(ancillas), sorted({neighbour for _, neighbour in edge_errors})
    costs = np.full((len(needy), len(free)), _UNUSABLE)
    for row, wire in enumerate(needy):
        for column, neighbour in enumerate(free):
            if ancillas[wire] in (None, neighbour):
                costs[row, column] = edge_errors.get((qubits[wire], neighbour), _UNUSABLE)
                costs[row, column] -= ancillas[wire] is not None  # named ancillas go first
    found = {
        needy[row]: free[column]
        for row, column in zip(*linear_sum_assignment(costs), strict=True)
        if costs[row, column] < _UNUSABLE / 2
    }
    missing = [wire for wire in needy if wire not in found]
    for wire in missing:
        if ancillas[wire] is not None:
            raise ValueError(
                f"Qubit {ancillas[wire]!r} cannot be the ancilla of wire {wire!r}: it is not a "
                f"free neighbour of physical qubit {qubits[wire]} over a working gate."
            )
    if missing:
        raise TooFewAncillasError(
            f"Too few ancillas: wires {missing} end on physical qubits "
            f"{[qubits[wire] for wire in missing]}, which have no free neighbour over a working "
            f"gate. Choose another initial_layout. {_ADVICE}",
            missing,
        )
    return tuple(Site(qubit, found.get(wire)) for wire, qubit in qubits.items())
