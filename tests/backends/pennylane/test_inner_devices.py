"""Any device that can sample serves, within the gates and measurements that it declares."""

import pickle

import numpy as np
import pennylane as qml
import pytest
from hypothesis import given
from hypothesis import strategies as st
from pennylane.devices.capabilities import DeviceCapabilities, OperatorProperties
from pennylane.exceptions import DeviceError

import pennylane_povm as povm
from pennylane_povm.backends.pennylane.capabilities import CLIFFORD, ROTATIONS
from pennylane_povm.core.compute import map_threads

WIRES = ["b", "idle", 0, "a"]
MEASUREMENTS = ("SampleMP", "CountsMP", "ProbabilityMP")
# No two wires are alike, and the last term needs their joint outcomes.
OBSERVABLES = [qml.Y("a"), qml.Z("a"), qml.Z(0), qml.X("b"), qml.Z("b") @ qml.Z(0)]


class Declaring(qml.devices.Device):
    """A simulator that runs nothing but what it declares."""

    def __init__(self, gates, measurements=MEASUREMENTS, wires=WIRES):
        super().__init__(wires=wires)
        self.capabilities = DeviceCapabilities(
            operations={name: OperatorProperties() for name in [*gates, "GlobalPhase"]},
            observables={"PauliZ": OperatorProperties()},
            measurement_processes={name: [] for name in measurements},
        )
        self.simulator, self.shots_spent = qml.device("default.qubit", wires=wires, seed=0), 0

    def execute(self, circuits, execution_config=None):
        for tape in circuits:
            assert all(op.name in self.capabilities.operations for op in tape.operations)
            assert {type(m).__name__ for m in tape.measurements} <= {
                *self.capabilities.measurement_processes
            }
            self.shots_spent += tape.shots.total_shots
        return self.simulator.execute(circuits)


class WithoutBareWires(Declaring):
    """Like Braket's devices, it declares samples but takes only those of observables."""

    def execute(self, circuits, execution_config=None):
        if any(m.obs is None for tape in circuits for m in tape.measurements):
            raise NotImplementedError("Unsupported return type")
        return super().execute(circuits)


class Legacy(qml.devices.QubitDevice):
    name = short_name = "legacy.qubit"
    pennylane_requires = version = author = "0.45"
    operations = frozenset({"RZ", "RX", "CNOT"})
    observables = frozenset({"PauliZ"})

    def apply(self, operations, rotations=(), **keywords):
        idle = [qml.I(wire) for wire in self.wires]
        tape = qml.tape.QuantumScript([*idle, *operations, *rotations])
        self.amplitudes = qml.matrix(tape, wire_order=self.wires)[:, 0]

    def analytic_probability(self, wires=None):
        return self.marginal_prob(np.abs(self.amplitudes) ** 2, wires)


def rotated():
    qml.RX(0.6, "a")
    qml.RX(1.1, "b")
    qml.CNOT(["b", 0])
    qml.RX(np.pi, 0)


def stabiliser():
    qml.H("a")
    qml.S("a")
    qml.H("b")
    qml.CNOT(["b", 0])


def node(device, ansatz, shots=3_000, observables=OBSERVABLES):
    def circuit():
        ansatz()
        return [qml.expval(observable) for observable in observables]

    return qml.QNode(circuit, device, shots=shots)


def assert_right(inner, ansatz, errors=4, observables=OBSERVABLES, **options):
    options = {"calibrate": False, "shots_per_setting": 10, "seed": 1, **options}
    circuit = node(povm.with_povm(inner, **options), ansatz, observables=observables)
    assert povm.plan(circuit)().shots == 3_000
    exact = node(qml.device("default.qubit"), ansatz, None, observables)()
    for result, value in zip(povm.estimate(circuit)(), exact, strict=True):
        assert result.stderr < 0.1
        assert result.value == pytest.approx(value, abs=errors * result.stderr + 1e-9)
    return circuit.device


def assert_refused(device, ansatz, cause):
    circuit = node(device, ansatz)
    with qml.Tracker(device.inner) as tracker:
        for call in (povm.plan(circuit), circuit):
            with pytest.raises(DeviceError, match=cause):
                call()
    assert not tracker.totals
    assert not getattr(device.inner, "shots_spent", 0)


@pytest.mark.parametrize("name", ROTATIONS)
@given(st.tuples(*[st.integers(-8, 8)] * 3))
def test_every_form_of_a_rotation_is_that_rotation(name, steps):
    angles = np.array(steps) * (np.pi / 2 if name == CLIFFORD else 0.37)
    gates = qml.tape.QuantumScript([qml.I(0), *ROTATIONS[name](*angles, [0])])
    overlap = np.vdot(qml.matrix(gates, wire_order=[0]), qml.Rot.compute_matrix(*angles))
    assert abs(overlap) == pytest.approx(2)


@pytest.mark.parametrize("gates", [["RZ"], ["RY"], ["U3"], ["PhaseShift"]])
def test_few_gates(gates):
    assert_right(Declaring(["RX", "CNOT", *gates]), rotated)


@pytest.mark.parametrize("measurement", MEASUREMENTS)
def test_one_kind_of_measurement(measurement):
    assert_right(Declaring(["RX", "RZ", "CNOT"], [measurement]), rotated, calibrate=True)


def test_a_measurement_that_is_refused_only_on_execution_costs_no_shot():
    inner = WithoutBareWires(["RX", "RZ", "CNOT"])
    device = assert_right(inner, rotated)
    assert inner.shots_spent == 3_000
    assert node(pickle.loads(pickle.dumps(device)), rotated)()[2] < 0


def test_a_dilation_by_cz():
    inner, observables = Declaring(["RX", "RZ", "CZ"]), [qml.X("a"), qml.Y("a"), qml.Z("a")]
    assert_right(inner, lambda: qml.RX(0.6, "a"), observables=observables, family="dilation")


# ZZ is certain here, so that its few stray weights are flagged now and then.
@pytest.mark.filterwarnings("ignore:Too few shots")
def test_the_reference_and_a_legacy_device():
    np.random.seed(0)  # noqa: NPY002, for legacy devices draw from it
    assert_right(qml.device("reference.qubit", wires=WIRES), rotated)
    assert_right(Legacy(WIRES, shots=None), rotated)


def test_clifford_gates_keep_the_bases_from_tilting():
    # On any other device, the bases would tilt towards this sum.
    observable = sum(qml.X(w) + qml.Y(w) + qml.Z(w) for w in ("a", "b", 0))
    device = povm.with_povm(Declaring(["Hadamard", "S", "CNOT"]), seed=1, shots_per_setting=50)
    [result] = povm.estimate(node(device, stabiliser, 30_000, [observable]))()
    assert result.value == pytest.approx(1, abs=4 * result.stderr)


@pytest.mark.parametrize(
    "options",
    [
        {"family": "dilation"},
        {"family": povm.Projective(bases=4)},
        {"adapt": povm.Adapt(optimiser="gradient")},
    ],
)
def test_clifford_gates_refuse_other_bases(options):
    with pytest.raises(ValueError, match="only Clifford gates"):
        povm.with_povm(Declaring(["Hadamard", "S", "CNOT"]), **options)


@pytest.mark.filterwarnings("ignore:Operator .* does not define a decomposition")
@pytest.mark.parametrize(
    ("inner", "options", "cause"),
    [
        (lambda: Declaring(["RX", "CNOT"]), {}, "no gates that rotate"),
        (lambda: Declaring(["RX", "RZ", "CNOT"], ["ExpectationMP"]), {}, "cannot sample"),
        (lambda: Declaring(["RX", "RZ"]), {"family": {"a": "dilation"}}, "ancillas of a dilation"),
        (lambda: qml.device("default.qutrit", wires=WIRES), {}, "no gates that rotate"),
        (lambda: qml.device("default.qutrit.mixed", wires=WIRES), {}, "no gates that rotate"),
        (lambda: qml.device("default.gaussian", wires=WIRES), {}, "cannot sample|no gates that"),
    ],
)
def test_what_cannot_work_fails_in_the_plan_too(inner, options, cause):
    assert_refused(povm.with_povm(inner(), **options), lambda: None, cause)


@pytest.mark.filterwarnings("ignore:Operator .* does not define a decomposition")
def test_a_gate_that_a_legacy_device_lacks_fails_in_the_plan_too():
    device = povm.with_povm(Legacy(WIRES, shots=None))
    assert_refused(device, lambda: qml.BitFlip(0.1, 0), "BitFlip not supported")


def test_exact_probabilities_do_not_pass_for_shots():
    class Exact(Declaring):
        def execute(self, circuits, execution_config=None):
            return self.simulator.execute([tape.copy(shots=None) for tape in circuits])

    with pytest.raises(DeviceError, match="probabilities are not those of"):
        node(povm.with_povm(Exact(["RX", "RZ", "CNOT"], ["ProbabilityMP"]), seed=1), rotated)()


def test_threads_survive_what_braket_does_to_numbas_settings(monkeypatch):
    monkeypatch.setattr("numba.config.NUMBA_NUM_THREADS", -1)
    assert map_threads(abs, [-1, -2], heavy=True) == [1, 2]


@pytest.mark.optional
@pytest.mark.parametrize("check", [True, False])
def test_default_clifford(check):
    inner = qml.device("default.clifford", wires=WIRES, check_clifford=check)
    device = assert_right(inner, stabiliser, calibrate=True)
    assert_refused(device, rotated, "RX")


@pytest.mark.optional
def test_default_tensor_serves_only_without_shots():
    device = qml.device("povm.qubit", wires=WIRES, device="default.tensor")
    assert node(device, rotated, None)()[1] == pytest.approx(np.cos(0.6))
    assert_refused(device, rotated, "takes no shots")


@pytest.mark.optional
@pytest.mark.filterwarnings("ignore:You are running a noise-free circuit")
@pytest.mark.parametrize("backend", ["braket_sv", "braket_dm"])
def test_brakets_local_simulators(backend):
    inner = qml.device("braket.local.qubit", wires=WIRES, backend=backend)
    assert_right(inner, rotated, errors=6, calibrate=True)  # they take no seed
