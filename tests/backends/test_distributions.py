"""Every sampler against the exact distribution of outcomes."""

import numpy as np
import pennylane as qml
import pytest
from scipy.stats import chisquare

from pennylane_povm import Dilation, Projective
from pennylane_povm.backends.choice import sampler_for
from pennylane_povm.backends.pennylane.device import DeviceSampler
from pennylane_povm.backends.pennylane.qiskit_devices import QiskitDeviceSampler
from pennylane_povm.backends.simulation.collapse import sample_state
from pennylane_povm.core import compute
from pennylane_povm.core.engine.journal import Journal
from pennylane_povm.core.povms.povm import POVM, LocalPOVM, stack_padded
from pennylane_povm.core.povms.request import Request
from tests.helpers import all_outcomes, ansatz3, flip_noise, measure, random_state

WIRES = ["b", 0, "a"]
SAMPLERS = {
    "default.qubit": lambda: sampler_for(qml.device("default.qubit")),
    "lightning.qubit": lambda: sampler_for(qml.device("lightning.qubit", wires=WIRES[::-1])),
    "default.mixed": lambda: sampler_for(qml.device("default.mixed", seed=1)),
    "lightning by tapes": lambda: DeviceSampler(
        qml.device("lightning.qubit", wires=[*WIRES, 7], seed=1)
    ),
    "qiskit.aer": lambda: sampler_for(qml.device("qiskit.aer", wires=[0, "a", "b"])),
    "qiskit.aer by jobs": lambda: QiskitDeviceSampler(
        qml.device("qiskit.aer", wires=[0, "a", "b"])
    ),
}


@pytest.mark.parametrize("name", SAMPLERS)
def test_outcomes_have_the_exact_distribution(name):
    rng, sampler = np.random.default_rng(0), SAMPLERS[name]()
    families = [Projective(), Dilation(), Projective()]
    povm = POVM.product(
        [LocalPOVM(f, f.start + rng.normal(0, 0.3, f.start.shape)) for f in families]
    )
    tape = qml.map_wires(qml.tape.make_qscript(ansatz3)(), dict(enumerate(WIRES)))[0][0]
    state = qml.matrix(tape, wire_order=WIRES)[:, 0]
    settings = np.array([[0, 0, 1], [2, 0, 0], [0, 0, 1], [1, 0, 2]], np.uint8)
    repeats = np.array([3_001, 5_000, 2_500, 4_096])
    request = Request(
        sampler.place(tape.operations, WIRES, {0: None}), povm.stages, settings, repeats
    )
    [outcomes] = sampler.run([request], rng, Journal())

    for setting, rows in zip(settings, np.split(outcomes, repeats.cumsum()[:-1]), strict=True):
        effects = stack_padded(
            p.ideal_effects[k] for p, k in zip(povm.locals, setting, strict=True)
        )
        _, probabilities = all_outcomes(effects, state)
        # Each half on its own, which sorted samples would fail.
        for half in np.array_split(rows, 2):
            counts = np.bincount(half @ [16, 4, 1], minlength=64)
            possible = probabilities > 0
            assert chisquare(counts[possible], len(half) * probabilities[possible]).pvalue > 1e-4


def test_sorted_samples_are_shuffled():
    class Sorting(qml.devices.DefaultQubit):
        def execute(self, circuits, execution_config=None):
            return tuple(np.sort(r, axis=-2) for r in super().execute(circuits, execution_config))

    result = measure(
        lambda: qml.H(0), qml.Z(0), device=Sorting(seed=1), calibrate=False, adapt=False
    )
    bits = result.record.outcomes[result.record.settings == 2]
    assert abs(bits[: len(bits) // 2].mean() - 0.5) < 4 * 0.5 / np.sqrt(len(bits) / 2)


def test_added_noise_is_not_skipped_by_the_state_vector_path():
    device = qml.add_noise(qml.device("default.qubit"), flip_noise({}))
    assert isinstance(sampler_for(device), DeviceSampler)


def test_equal_settings_are_merged():
    sampler = sampler_for(qml.device("default.mixed"))
    stages, settings = POVM.starting([Projective()]).stages, np.arange(3_072) % 3
    request = Request(
        sampler.place([], [0], {}), stages, settings[:, None].astype(np.uint8), np.ones(3_072, int)
    )
    assert sampler.workload([request]).circuits == 3


def test_samples_do_not_depend_on_the_number_of_threads(monkeypatch):
    rng = np.random.default_rng(0)
    state, settings = random_state(rng, 10), rng.integers(3, size=(5_000, 10)).astype(np.uint8)
    bras = np.array([stage.bras for stage in POVM.starting([Projective()] * 10).stages])
    found = []
    for threads in (1, 5):
        monkeypatch.setattr(compute.numba.config, "NUMBA_NUM_THREADS", threads)
        found.append(sample_state(state, bras, settings, np.random.default_rng(1)))
    np.testing.assert_array_equal(*found)


def test_outcomes_stay_fair_beyond_the_bits_of_one_uniform():
    rng, wires, width = np.random.default_rng(0), 12, 64  # 72 bits a shot
    bras = np.broadcast_to(np.tile(np.eye(2), (width // 2, 1)), (wires, 1, width, 2))
    outcomes = sample_state(np.ones(2**wires), bras, np.zeros((5_000, wires), np.uint8), rng)
    for column in outcomes.T:
        assert chisquare(np.bincount(column, minlength=width)).pvalue > 1e-4
