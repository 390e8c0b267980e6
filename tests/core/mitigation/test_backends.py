"""Mitigation under all the noise of a fake backend, through Qiskit's compiler."""

import numpy as np
import pennylane as qml
import pytest
from qiskit_ibm_runtime.fake_provider import FakeManilaV2

import pennylane_povm as povm
from tests.core.mitigation.exact import mixed
from tests.helpers import H2_ANGLE, exact, h2, h2_ansatz, qnode


def energy(shots, **options):
    inner = {"device": "qiskit.remote", "backend": FakeManilaV2(), "calibrate": True}
    return qnode(
        qml.device("povm.qubit", **mixed(**inner, seed=1, **options)), h2_ansatz, h2(), shots
    )


def error(result):
    return result.value - exact(h2_ansatz, h2())


def test_the_reference_keeps_the_gates_and_so_removes_their_noise():
    result = povm.estimate(energy(40_000, symmetries="auto", reference=True))(H2_ANGLE)
    projected = result.record.estimate(h2(), symmetries="auto")
    assert result.unmitigated - exact(h2_ansatz, h2()) > 2 * error(projected) > 0.05
    assert abs(error(result)) < error(projected) / 4


@pytest.mark.parametrize("symmetries", [None, "auto"])
def test_folds_scale_the_noise_on_the_same_qubits(symmetries):
    circuit = energy(40_000, symmetries=symmetries)
    folding = qml.noise.fold_global, qml.noise.richardson_extrapolate
    result = povm.estimate(qml.noise.mitigate_with_zne(circuit, [1, 3, 5], *folding))(H2_ANGLE)
    records = circuit.device.records
    folds = [record.estimate(h2(), symmetries=symmetries) for record in records]
    errors = np.array(list(map(error, folds)))
    assert np.all(errors[1:] / errors[:-1] > [1.8, 1.1])
    assert len({record._rounds[0].sites for record in records}) == 1
    assert result.value == pytest.approx(np.dot([15, -10, 3], [fold.value for fold in folds]) / 8)
    assert abs(error(result)) < errors[0] / 2 + 2 * result.stderr
    assert result.kept == (symmetries and pytest.approx(folds[-1].kept))


@pytest.mark.usefixtures("circuit_path")
def test_jobs_as_on_hardware():
    circuit = energy(3_000, symmetries="auto", reference=True, circuits=20)
    result = povm.estimate(circuit)(H2_ANGLE)
    assert len(circuit.device.job_ids) == 2
    assert abs(error(result)) < 4 * result.stderr < result.unmitigated - result.value
