"""Mitiq's Clifford data regression, for an interpreter that has mitiq, qiskit-aer and ply.

It reads a circuit, prints each circuit whose value it needs, and reads that value. Each
argument is a way to replace angles and the share of them to keep, such as "closest 0.1".
"""

import sys

from mitiq.cdr import execute_with_cdr
from qiskit import QuantumCircuit, qasm2


def executor(kind: str):
    def execute(circuit: QuantumCircuit) -> float:
        print(kind, qasm2.dumps(circuit).replace("\n", ""), flush=True)
        return float(input())

    return execute


if __name__ == "__main__":
    given = QuantumCircuit.from_qasm_str(input())
    for method, fraction in map(str.split, sys.argv[1:]):
        value = execute_with_cdr(
            given,
            executor("noisy"),
            simulator=executor("exact"),
            fraction_non_clifford=float(fraction),
            method_replace=method,
            random_state=0,
        )
        print("result", value, flush=True)
