import os
import subprocess
import sys
from copy import deepcopy

import numpy as np
import pennylane as qml
import pytest

import pennylane_povm as povm
from pennylane_povm.core import compute
from pennylane_povm.core.compute import kernel

SCRIPT = """
import sys
import pennylane as qml
from numba.core.event import install_recorder
circuit = lambda: qml.expval(qml.X(0) @ qml.X(1) + qml.Z(0))
with install_recorder("numba:compile") as compilations:
    print(qml.QNode(circuit, qml.device("povm.qubit", seed=1), shots={shots})())
print(len(compilations.buffer), [name for name in ("qiskit", "dask") if name in sys.modules])
"""


def run(shots, **variables):
    command = [sys.executable, "-c", SCRIPT.format(shots=shots)]
    return subprocess.check_output(command, text=True, env=os.environ | variables).splitlines()


def test_a_second_process_compiles_nothing_and_imports_no_qiskit():
    assert [run(60_000) for _ in range(2)][1][1] == "0 []"


def test_a_new_installation_compiles_nothing_for_a_toy_problem(tmp_path, monkeypatch):
    value, compilations = run(1_000, NUMBA_CACHE_DIR=str(tmp_path))
    assert compilations == "0 []"
    monkeypatch.setattr(compute, "_PATIENCE", 0)
    device = qml.device("povm.qubit", seed=1)
    compiled = qml.QNode(lambda: qml.expval(qml.X(0) @ qml.X(1) + qml.Z(0)), device, shots=1_000)
    assert float(value) == compiled()


@pytest.mark.parametrize(("wires", "shots"), [(2, 4_000), (3, 500), (6, 300)])
def test_kernels_give_the_same_bits_interpreted_and_compiled(wires, shots, monkeypatch):
    call, compared, depth = compute._Kernel.__call__, set(), []

    def both_ways(self, *arguments):
        if depth or compute._largest(arguments) > self._small:
            return call(self, *arguments)
        copies = deepcopy(arguments)
        depth.append(self)
        with np.errstate(all="ignore"):
            interpreted = self.interpreted(*copies)
        depth.pop()
        compiled = self.in_order(*arguments)
        np.testing.assert_equal(interpreted, compiled, self.function.__name__)
        if compiled is None:  # its last argument or its first holds the result
            np.testing.assert_equal(copies[-1], arguments[-1], self.function.__name__)
            np.testing.assert_equal(copies[0], arguments[0], self.function.__name__)
        compared.add(self)
        return compiled

    def circuit():
        qml.StronglyEntanglingLayers(rng.normal(size=(2, wires, 3)), range(wires))
        terms = [qml.Z(0), qml.Z(1), qml.X(0) @ qml.X(wires - 1), qml.Y(0) @ qml.Z(1), qml.X(1)]
        return qml.expval(qml.dot(rng.normal(size=5), terms))

    monkeypatch.setattr(compute._Kernel, "__call__", both_ways)
    monkeypatch.setattr(compute, "thread_count", lambda: 1)
    rng = np.random.default_rng(wires)
    povm.estimate(qml.QNode(circuit, qml.device("povm.qubit", seed=1), shots=shots))()
    assert len(compared) >= 10


def test_kernels_work_where_no_cache_can_be_written():
    sourceless = eval("lambda x: x + 1")
    assert kernel(sourceless)(2) == 3
    assert kernel(sourceless)(np.ones(1_000)).sum() == 2_000
