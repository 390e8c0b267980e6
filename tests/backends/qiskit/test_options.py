"""Runtime's options, and what a calibration is tied to."""

import pennylane as qml
import pytest
from qiskit_ibm_runtime import Batch
from qiskit_ibm_runtime.fake_provider import FakeManilaV2

import pennylane_povm as povm
from tests.backends.qiskit.problems import TRUTH, estimate, pair, plan
from tests.helpers import agrees

TWIRLED = {"twirling": {"enable_measure": True}}


@pytest.mark.parametrize(
    ("options", "name"),
    [
        ({"execution": {"meas_type": "kerneled"}}, "meas_type"),
        ({"options": {"execution": {"meas_type": "avg_kerneled"}}}, "meas_type"),
        ({"execution": {"init_qubits": False}}, "init_qubits"),
        ({"execution": {"rep_delay": 250}}, "rep_delay must be between 0 and 0.0005"),
        ({"execution": {"rep_delay": -1e-4}}, "rep_delay must be between"),
        ({"twirling": {"enable_mesure": True}}, "enable_mesure"),
    ],
)
def test_options_that_break_the_method_are_refused_by_name(cloud, options, name):
    with pytest.raises(ValueError, match=name):
        estimate(cloud.device(**options))
    assert not cloud.jobs


def test_a_chip_with_a_fixed_delay_refuses_another(cloud):
    backend = cloud.backend()
    backend.configuration().dynamic_reprate_enabled = False
    with pytest.raises(ValueError, match="fixed delay"):
        cloud.device(backend=backend, execution={"rep_delay": 1e-4})


def test_gate_twirling_is_refused_only_for_circuits_with_fractional_gates(cloud):
    def coupled():
        qml.H(0), qml.IsingZZ(0.3, [0, 1])
        return qml.expval(qml.X(0))

    backend = cloud.backend("FakeTorino", fractional=True)
    device = cloud.device(backend=backend, twirling={"enable_gates": True})
    for call in (plan, estimate):
        with pytest.raises(ValueError, match=r"twirling\.enable_gates.*has rzz"):
            call(device, 200, coupled)
    assert not cloud.jobs
    assert plan(device, 200).jobs == 1
    assert plan(cloud.device(backend=backend, **TWIRLED), 200, coupled).jobs == 1


@pytest.mark.parametrize(
    ("options", "name"),
    [
        ({"twirling": {"enable_gates": True}}, "twirling.enable_gates"),
        ({"options": TWIRLED}, "twirling.enable_measure"),
        ({"dynamical_decoupling": {"enable": True}}, "dynamical_decoupling"),
        ({"execution": {"rep_delay": 1e-4}}, "execution.rep_delay"),
        ({"simulator": {"basis_gates": ["u", "cx"]}}, "simulator.basis_gates"),
        ({"simulator": {"seed_simulator": 3}}, "simulator.seed_simulator. Pass seed="),
    ],
)
def test_options_that_a_fake_backend_ignores_draw_a_warning(cloud, options, name):
    with pytest.warns(povm.POVMWarning, match=f"no effect.*fake_manila: {name}"):
        cloud.device(backend=FakeManilaV2(), **options)


def test_options_for_the_other_kind_of_backend_draw_a_warning(cloud):
    with pytest.warns(povm.POVMWarning, match="no effect.*aer_simulator: twirling"):
        qml.device("povm.qubit", wires=1, device="qiskit.aer", optimization_level=1, **TWIRLED)
    with pytest.warns(povm.POVMWarning, match="no effect.*manila: simulator.seed_simulator"):
        cloud.device(simulator={"seed_simulator": 3})


def test_a_job_that_would_outlast_its_time_limit_draws_a_warning(cloud):
    device = cloud.device(max_execution_time=4, calibrate=False)
    assert plan(device, 5_000).seconds < 4
    for call in (plan, estimate):
        with pytest.raises(povm.POVMWarning, match=r"about 6 s.*max_execution_time=4"):
            call(device, 12_000)
    assert not cloud.jobs


def test_a_batch_on_another_backend_is_refused(cloud, monkeypatch):
    monkeypatch.setattr(Batch, "_create_session", lambda self, **_: None)
    batch = Batch(backend=cloud.backend("FakeLagosV2"))
    with pytest.raises(ValueError, match=r"session runs on \w+lagos"):
        plan(cloud.device(session=batch))


@pytest.mark.parametrize("local", [False, True])
@pytest.mark.parametrize(
    "option", [{"resilience_level": 1}, {"resilience": {"zne_mitigation": True}}]
)
def test_an_estimators_options_draw_a_warning(cloud, local, option):
    with pytest.warns(povm.POVMWarning, match=f"Estimator has the options {next(iter(option))}"):
        device = cloud.device(backend=FakeManilaV2() if local else None, **option)
    assert estimate(device, 2_000).value == pytest.approx(TRUTH, abs=0.15)


@pytest.mark.parametrize(
    ("options", "name"),
    [(TWIRLED, "enable_measure"), ({"execution": {"rep_delay": 1e-4}}, "rep_delay")],
)
def test_a_calibration_is_tied_to_what_changes_the_readout(cloud, tmp_path, options, name):
    plain, other = (povm.calibrate(cloud.device(**o), shots=300) for o in ({}, options))
    other.save(tmp_path / "other.json")
    other, sent = povm.Calibration.load(tmp_path / "other.json"), len(cloud.jobs)
    for calibration, used in [(plain, options), (other, {})]:
        with pytest.raises(ValueError, match=name):
            estimate(cloud.device(calibrate=calibration, **used))
    with pytest.raises(ValueError, match=name):
        plain + other
    assert len(cloud.jobs) == sent
    assert agrees(estimate(cloud.device(calibrate=other, **options), 300), TRUTH)


def test_other_options_leave_a_calibration_valid(cloud):
    backend = cloud.backend()
    options = {
        "execution": {"rep_delay": backend.default_rep_delay, "init_qubits": True},
        "twirling": {"enable_measure": False},
        "dynamical_decoupling": {"enable": True},
        "environment": {"job_tags": ["vqe"]},
        "max_execution_time": 100,
    }
    calibration = povm.calibrate(cloud.device(), shots=2_000)
    assert agrees(estimate(cloud.device(calibrate=calibration, **options), 1_000), TRUTH)


def test_a_calibration_of_unknown_options_draws_a_warning_under_twirling(cloud):
    calibration = povm.Calibration.from_counts({"0": {"0": 99, "1": 1}, "1": {"1": 97, "0": 3}})
    with pytest.warns(povm.POVMWarning, match="enable_measure"):
        cloud.device(calibrate=calibration, **TWIRLED)


def test_a_checkpoint_is_tied_to_them_too(cloud, tmp_path):
    estimate(cloud.device(), 1_000, checkpoint=tmp_path / "run.povm")
    with pytest.raises(ValueError, match="different sampler options"):
        estimate(cloud.device(**TWIRLED), 1_000, checkpoint=tmp_path / "run.povm")


def test_twirled_runs_spend_exactly_their_shots_and_are_unbiased(cloud):
    cloud.flips = lambda hours: (0.0, 0.2)
    twirling = {"enable_measure": True, "num_randomizations": 32}
    with pytest.warns(povm.POVMWarning, match="num_randomizations is ignored"):
        device = cloud.device(twirling=twirling, calibrate=1_000, shots_per_setting=2)
    result = estimate(device, 600)
    assert [job.shots for job in cloud.jobs] == [1_600]
    assert cloud.jobs[0].circuits == 1_600  # each with a twirl of its own
    assert next(iter(device.calibration)).errors[0] == pytest.approx([0.1, 0.1], abs=0.05)
    assert agrees(result, TRUTH)


def test_jobs_go_to_the_users_batch(cloud, monkeypatch):
    backend, modes, run = cloud.backend(), [], Batch._run
    monkeypatch.setattr(Batch, "_create_session", lambda self, **_: None)
    monkeypatch.setattr(Batch, "_run", lambda self, **job: modes.append(self) or run(self, **job))
    with Batch(backend=backend) as batch:
        qml.QNode(pair, cloud.device(backend=backend, session=batch), shots=1_000)()
    assert modes == [batch]
