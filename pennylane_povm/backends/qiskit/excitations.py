"""Excitation gates in few two-qubit gates, all of which meet at one qubit.

CNOTs from that qubit leave two states that differ only there, and a controlled RY mixes them. Such
a star fits a junction of IBM's lattice without swaps. The idea is from Yordanov et al., "Efficient
quantum circuits for quantum computational chemistry".
"""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from itertools import pairwise

from qiskit import QuantumCircuit


def append_double(
    circuit: QuantumCircuit, angle: float, qubits: Sequence[int], between: Sequence[int] = ()
) -> None:
    """Turn |0011⟩ towards |1100⟩ by half the angle, or back if `between` has odd parity.

    A flip of the centre spreads to all four qubits, and so keeps every symmetry. The centre is
    therefore the last qubit, which by convention is an empty orbital and has little to decay.
    """
    first, second, partner, centre = qubits
    circuit.cx(centre, [partner, second, first])
    with _signed_by(circuit, centre, between):
        # A Gray code visits all products of the controls. Its last CZ merges with the next CNOT.
        share = -angle / 8
        for control in (first, second, first, partner) * 2:
            circuit.ry(share, centre)
            circuit.cz(centre, control)
            share = share if control == partner else -share
    circuit.cx(centre, [partner, second, first])


def append_single(
    circuit: QuantumCircuit, angle: float, qubits: Sequence[int], between: Sequence[int] = ()
) -> None:
    """Turn |01⟩ towards |10⟩ by half the angle, or back if `between` has odd parity."""
    partner, centre = qubits
    with _signed_by(circuit, centre, between):
        circuit.h(centre)
        circuit.cx(centre, partner)
        circuit.ry(angle / 2, [centre, partner])
        circuit.cx(centre, partner)
        circuit.h(centre)


@contextmanager
def _signed_by(circuit: QuantumCircuit, centre: int, between: Sequence[int]) -> Iterator[None]:
    """Reverse what turns the centre within, where the parity of those qubits is odd."""
    ladder = list(pairwise(between))
    for pair in ladder:
        circuit.cx(*pair)
    for nearest in between[-1:]:
        circuit.cz(nearest, centre)
    yield
    for nearest in between[-1:]:
        circuit.cz(nearest, centre)
    for pair in reversed(ladder):
        circuit.cx(*pair)
