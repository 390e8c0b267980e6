"""Circuits with unequal shots share their rounds and jobs."""

import numpy as np
import pennylane as qml
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from pennylane_povm.adaptation.allocation import pool_shots
from pennylane_povm.plugin.batch import Goal
from tests.helpers import H3, ansatz3, exact

ANGLES, SHOTS = (0.1, 0.9, 1.7, 2.5), (700, 30_001, 1, 5_000)


def tapes():
    def circuit(angle):
        ansatz3(angle)
        return qml.expval(H3)

    pairs = zip(ANGLES, SHOTS, strict=True)
    return [qml.tape.make_qscript(circuit, shots)(angle) for angle, shots in pairs]


@pytest.mark.parametrize("options", [{}, {"shots_per_setting": 7}, {"family": "dilation"}])
def test_each_circuit_gets_its_own_shots_in_one_run(options):
    device = qml.device("povm.qubit", seed=0, **options)
    batch = device.prepare(tapes())
    assert len(batch.runs) == 1
    assert batch.forecast()[0].shots == sum(SHOTS)
    with qml.Tracker(device) as tracker:
        values = qml.execute(tapes(), device)
    assert tracker.history["shots"] == [record.shots for record in device.records] == list(SHOTS)
    for angle, value, record in zip(ANGLES, values, device.records, strict=True):
        assert abs(value - exact(ansatz3, H3, angle)) < 4 * 3 / np.sqrt(record.shots)


def test_small_circuits_wait_for_the_last_round():
    batch = qml.device("povm.qubit", seed=0).prepare(tapes())
    batch.measure()
    [(run, _)] = batch.runs
    assert len(run.rounds[2]) == 1 < len(run.rounds[1])
    for rounds in run.rounds:
        assert sum(measured.weight for measured in rounds) == pytest.approx(1)


def test_one_round_on_request():
    batch = qml.device("povm.qubit", seed=0).prepare(tapes(), goal=Goal(one_round=True))
    batch.measure()
    assert [len(rounds) for rounds in batch.runs[0][0].rounds] == [1] * 4


def test_pooled_shots_follow_weight_times_spread():
    shots = pool_shots([1000, 1000, 1000, 55], [1.0, 1.0, 3.0, None], [1.0, 4.0, 4.0, 9.0])
    assert shots == [100 + 300, 100 + 600, 100 + 1800, 55]


@settings(max_examples=100, deadline=None, derandomize=True)
@given(
    st.lists(
        st.tuples(
            st.integers(1, 10**6), st.none() | st.floats(0, 10), st.none() | st.floats(0, 100)
        ),
        min_size=1,
    )
)
def test_pooling_keeps_the_total_and_starves_no_circuit(circuits):
    shots, weights, costs = zip(*circuits, strict=True)
    pooled = pool_shots(shots, weights, costs)
    assert sum(pooled) == sum(shots)
    assert min(pooled) >= 1
