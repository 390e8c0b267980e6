"""A coherent error of the measurement's own sx gates is removed, or else reported."""

import json

import numpy as np
import pennylane as qml
import pytest
from qiskit.circuit.library import RXGate, RYGate, RZGate, SXGate
from qiskit.quantum_info import DensityMatrix
from qiskit_aer import noise

import pennylane_povm as povm
from pennylane_povm.core.calibration.experiments import Counts, Experiment
from pennylane_povm.core.calibration.sx_error import fit_sx
from pennylane_povm.core.povms.detector import Site
from tests.helpers import FIXTURES, agrees, qnode

FIXTURE = FIXTURES / "calibration-v3.json"
EXPERIMENT = Experiment("sx", Site(0, None))
READOUT = np.array([[0.98, 0.02], [0.07, 0.93]])
RELAXATION = noise.thermal_relaxation_error(100, 40, 0.3)  # ten times that of a usual sx


def coherent(gate):
    return noise.coherent_unitary_error(gate.to_matrix())


def device_with(error, **options):
    model = noise.NoiseModel(basis_gates=["u", "cx", "sx", "rz"])
    model.add_all_qubit_quantum_error(error, "sx")
    model.add_all_qubit_readout_error(READOUT)
    options = {"noise_model": model, "seed": 1, "basis_gates": ["u", "cx"], **options}
    return qml.device("povm.qubit", wires=2, device="qiskit.aer", **options)


def estimate(device, shots=40_000):
    """⟨X⟩ is 0 in this state, which an exact u gate prepares."""
    return povm.estimate(qnode(device, lambda: qml.RX(np.pi / 2, 0), qml.X(0), shots))()


def chances_of_zero(error, tilt=0.0):
    """Of each of the experiment's circuits, by Qiskit's density matrices."""
    chances, channel = [], error.to_quantumchannel()
    for rotations in EXPERIMENT.circuits.angles:
        state = DensityMatrix.from_label("0")
        for first, second, third in rotations:
            for angle in first, second + np.pi:
                state = state.evolve(RZGate(angle)).evolve(SXGate()).evolve(channel)
            state = state.evolve(RZGate(third + np.pi))
        chances.append(state.evolve(RYGate(tilt)).probabilities() @ READOUT[:, 0])
    return np.array(chances)


def fit(chances, shots, rng):
    zeros = rng.binomial(shots, chances)
    return fit_sx(Counts(EXPERIMENT, np.column_stack([zeros, shots - zeros])))


@pytest.mark.parametrize(
    ("excess", "phase"), [(0.01, 0), (-0.06, 0), (0.2, 0.03), (0.45, 0), (0, -0.1)]
)
def test_the_fit_finds_the_error_beside_relaxation_and_readout_errors(excess, phase):
    error = coherent(RXGate(excess)).compose(coherent(RZGate(phase))).compose(RELAXATION)
    found = fit(chances_of_zero(error), 1_000, np.random.default_rng(0))
    stderr = np.linalg.norm(found.errors, axis=0)
    assert np.all(abs(found.value - [excess, phase]) < 4 * stderr)
    assert stderr[0] < 0.003


@pytest.mark.parametrize("excess", [0.06, 0.15])
def test_the_fewest_shots_do_not_mistake_one_fringe_for_the_next(excess):
    chances, rng = chances_of_zero(coherent(RXGate(excess))), np.random.default_rng(0)
    found = [fit(chances, 16, rng).value[0] for _ in range(10)]
    assert found == pytest.approx([excess] * 10, abs=0.03)  # fringes are 0.21 apart


@pytest.mark.parametrize(
    ("error", "tilt"),
    [
        (RELAXATION, 0),
        (noise.pauli_error([("X", 0.004), ("Z", 0.001), ("I", 0.995)]), 0),
        (noise.depolarizing_error(0.002, 1), 0.2),
    ],
)
def test_other_noise_gives_under_one_false_alarm_in_10_000(error, tilt):
    chances, rng = chances_of_zero(error, tilt), np.random.default_rng(0)
    assert not fit(chances, 10**8, rng).value.any()
    alarms = sum(fit(chances, shots, rng).value.any() for shots in [16, 1_000] * 500)
    assert alarms <= 1  # at that rate, two have a chance of 0.5%


@pytest.mark.filterwarnings("ignore:Providing `coupling_map`")
class TestOnAer:
    @pytest.mark.parametrize(
        "options",
        [
            {},
            {"calibrate": povm.CalibrationPlan(method="tomography")},
            {"family": "dilation", "adapt": False},
        ],
    )
    def test_an_over_rotation_is_removed(self, options):
        device = device_with(coherent(RXGate(0.15)), **options)
        result = estimate(device)
        assert agrees(result, 0)
        assert not agrees(result.record.with_calibration(None).estimate(qml.X(0)), 0)
        assert result.stderr < 0.15 / 6

    def test_jobs_measure_it_within_the_shots_that_were_asked_for(self, circuit_path):
        device = device_with(coherent(RXGate(0.15)), calibrate=6_000, adapt=False)
        first, second = estimate(device, 6_000), estimate(device, 500)
        assert (first.calibration_shots, second.calibration_shots) == (6_000, 0)
        assert agrees(first, 0)
        assert first.stderr < 0.15 / 5

    def test_a_phase_error_is_reported(self):
        with pytest.warns(povm.POVMWarning, match="sx gate of qubit 0 also turns about Z"):
            estimate(device_with(coherent(RZGate(0.06))))

    def test_a_model_with_an_ancilla_reports_what_it_cannot_remove(self):
        device = device_with(coherent(RXGate(0.03)), family="dilation")
        with pytest.warns(povm.POVMWarning, match='sx gate of qubit 0 .* method="tomography"'):
            povm.calibrate(qnode(device, lambda: None, qml.Z(0)), shots=20_000, method="model")()

    def test_a_calibration_of_version_3_keeps_the_correction(self, tmp_path):
        """It was made with 40,000 shots of this device."""
        calibration = povm.Calibration.load(FIXTURE)
        record = estimate(device_with(coherent(RXGate(0.15)), calibrate=False)).record
        assert agrees(record.with_calibration(calibration).estimate(qml.X(0)), 0)
        assert not agrees(record.estimate(qml.X(0)), 0)
        np.testing.assert_allclose(calibration[0].errors, [[0.02, 0.07]], atol=0.008)
        calibration.save(tmp_path / "again.json")
        assert json.loads((tmp_path / "again.json").read_text()) == json.loads(FIXTURE.read_text())
