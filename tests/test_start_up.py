import subprocess
import sys

from pennylane_povm.core.compute import kernel

SCRIPT = """
import sys
import pennylane as qml
from numba.core.event import install_recorder
circuit = lambda: qml.expval(qml.X(0) @ qml.X(1) + qml.Z(0))
with install_recorder("numba:compile") as compilations:
    qml.QNode(circuit, qml.device("povm.qubit"), shots=1000)()
print(len(compilations.buffer), [name for name in ("qiskit", "dask") if name in sys.modules])
"""


def test_a_second_process_compiles_nothing_and_imports_no_qiskit():
    outputs = [subprocess.check_output([sys.executable, "-c", SCRIPT], text=True) for _ in range(2)]
    assert outputs[1].strip() == "0 []"


def test_kernels_work_where_no_cache_can_be_written():
    sourceless = eval("lambda x: x + 1")
    assert kernel(sourceless)(2) == 3
