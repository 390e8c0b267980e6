"""What a circuit provably keeps, whatever its angles and whatever is measured after it."""

from dataclasses import dataclass
from functools import cache
from itertools import product
from typing import NamedTuple

import numpy as np

from .algebra import all_terms, diagonal
from .circuit import Circuit, generic_angles
from .clifford import stabilisers_after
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


def find_conserved(circuit: Circuit, fixed: np.ndarray) -> Conserved:
    """What the gates keep for all values of the angles that are 0 in `fixed`."""
    circuit, wires, numbers = circuit.at(generic_angles(fixed)), circuit.wires, []
    vector = circuit.state_vector() if 1 < len(wires) <= _MOST_COUNTED_WIRES else None
    if vector is not None:
        occupied = np.abs(vector) > ZERO_AMPLITUDE
        for name, operator in _number_operators(len(wires)):
            values = diagonal(*all_terms(operator)[:2])[occupied].round()
            if not np.ptp(values):
                numbers.append(Charge(name, operator, float(values[0])))
    return Conserved(stabilisers_after(circuit), tuple(numbers))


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
