"""What a circuit provably keeps, whatever its angles and whatever is measured after it."""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass
from functools import cache
from itertools import product
from typing import NamedTuple

import numpy as np
import pennylane as qml
from pennylane.operation import Operator

from ..queuing import unrecorded
from .algebra import all_terms, diagonal
from .angles import generic_angles, with_angles
from .clifford import is_idle, stabilisers_after
from .fermions import MAPPINGS, number_operator
from .stabilisers import ZERO_AMPLITUDE, Stabilisers
from .sums import PauliSums

# The projector onto a particle number has 2ⁿ / 2 terms, which multiply the observable's.
_MOST_COUNTED_WIRES = 8


class Charge(NamedTuple):
    """An operator that is no Pauli string, and its eigenvalue."""

    name: str
    operator: PauliSums
    eigenvalue: float


@dataclass(frozen=True, eq=False)
class Conserved:
    """Operators of which a noiseless state is an eigenvector."""

    stabilisers: Stabilisers
    numbers: tuple[Charge, ...]  # of particles


@unrecorded()
def find_conserved(
    operations: Sequence[Operator], fixed: np.ndarray, wires: Sequence[Hashable]
) -> Conserved:
    """What the gates keep for all values of the angles that are 0 in `fixed`."""
    operations, numbers = with_angles(operations, generic_angles(fixed)), []
    vector = state_vector(operations, wires) if 1 < len(wires) <= _MOST_COUNTED_WIRES else None
    if vector is not None:
        occupied = np.abs(vector) > ZERO_AMPLITUDE
        for name, operator in _number_operators(len(wires)):
            values = diagonal(*all_terms(operator)[:2])[occupied].round()
            if not np.ptp(values):
                numbers.append(Charge(name, operator, float(values[0])))
    return Conserved(stabilisers_after(operations, wires), tuple(numbers))


def state_vector(operations: Sequence[Operator], wires: Sequence[Hashable]) -> np.ndarray | None:
    """The state that the gates would make without noise; None if no vector describes it."""
    tape = qml.tape.QuantumScript([op for op in operations if not is_idle(op)], [qml.state()])
    device = qml.device("default.qubit", wires=wires, seed=0)
    try:
        tapes, postprocess = device.preprocess_transforms()([tape])
    except (qml.exceptions.DeviceError, qml.exceptions.WireError):
        return None
    return np.asarray(postprocess(device.execute(tapes))[0])


@cache
def _number_operators(wires: int) -> list[tuple[str, PauliSums]]:
    """The number of all particles and of each spin, in each mapping and order of the modes."""
    found: dict[PauliSums, str] = {}
    modes, half = range(wires), wires // 2
    parts = {"N": [modes]}
    if wires % 2 == 0:  # PennyLane alternates the spins, and Qiskit lists one after the other
        parts = {"N↑": [modes[::2], modes[:half]], "N↓": [modes[1::2], modes[half:]], **parts}
    for mapping, name in product(MAPPINGS, parts):
        for own in parts[name]:
            found.setdefault(number_operator(mapping, wires, own), name)
    return [(name, operator) for operator, name in found.items()]
