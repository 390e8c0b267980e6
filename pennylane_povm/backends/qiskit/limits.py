"""What IBM accepts in one job, from its guide "Job limits"."""

import numpy as np
from qiskit import QuantumCircuit

from pennylane_povm.core import limits

from .packing import Demand

MOST_EXECUTIONS = 10_000_000  # circuits × shots
MOST_INSTRUCTIONS = 26_800_000  # of the control system, on each qubit
MOST_PAIR_GATES = 5_000_000  # in one circuit
MOST_BYTES = 50_000_000  # of input
MOST_SHOTS = 100_000  # of one circuit: the `max_shots` that backends report

# The control system's instructions for each of ours. Two-qubit gates take 5, and the rest 2.
_INSTRUCTIONS = {"barrier": 0, "rz": 1, "delay": 1, "measure": 10, "reset": 17}
_INITIALISATION = 50
# Upper estimates of the input's size, as if nothing could be compressed.
_BYTES_PER_VALUE = 11  # a double in Base64
_BYTES_PER_GATE = 100
_BYTES_PER_PUB = 10_000


def demand_of(circuit: QuantumCircuit, totals: np.ndarray) -> Demand:
    """What a circuit's settings take of a job's executions, input and each qubit's instructions.

    IBM does not say whether every set of parameters counts towards the instructions, so all do.
    """
    instructions = np.full(circuit.num_qubits, _INITIALISATION)
    for item in circuit.data:
        cost = _INSTRUCTIONS.get(item.name, 5 if len(item.qubits) > 1 else 2)
        for qubit in item.qubits:
            instructions[circuit.find_bit(qubit).index] += cost
    advice = "IBM would reject the circuit."
    limits.require(circuit.num_nonlocal_gates(), MOST_PAIR_GATES, "two-qubit gates", advice)
    limits.require(int(instructions.max()), MOST_INSTRUCTIONS, "instructions on a qubit", advice)
    capacity = np.array([MOST_EXECUTIONS, MOST_BYTES, MOST_INSTRUCTIONS])
    per_pub = [0, _BYTES_PER_PUB + _BYTES_PER_GATE * len(circuit), 0]
    per_circuit = [0, _BYTES_PER_VALUE * circuit.num_parameters, instructions.max()]
    return Demand(totals, *(np.array([per_pub, per_circuit, [1, 0, 0]]) / capacity))
