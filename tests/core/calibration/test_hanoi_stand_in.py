"""The fast noisy sampler behind the paper's figures, against Aer with the same noise."""

import numpy as np
import pennylane as qml
import pytest
from qiskit_ibm_runtime.fake_provider import FakeHanoiV2
from scipy.stats import chisquare

from benchmarks.hanoi import PAIRS, NoisyDetectorSampler, true_effects
from pennylane_povm import Dilation
from pennylane_povm.backends.choice import sampler_for
from pennylane_povm.core.engine.journal import Journal
from pennylane_povm.core.povms.povm import LocalPOVM
from pennylane_povm.core.povms.request import Request
from pennylane_povm.core.povms.stage import ZERO_STATE


@pytest.mark.parametrize("real", [True, False])
def test_outcomes_follow_the_exact_noisy_effects(real, circuit_path):
    rng, (system, ancilla) = np.random.default_rng(0), PAIRS[0]
    stage = LocalPOVM(Dilation(), rng.uniform(-3, 3, 8)).stage
    sampler = NoisyDetectorSampler(qml.device("default.qubit"))
    if real:
        device = qml.device(
            "qiskit.remote", wires=1, backend=FakeHanoiV2(), initial_layout=[system]
        )
        sampler = sampler_for(device)
    placed = sampler.place([], [0], {0: ancilla})
    request = Request(placed, (stage,), np.zeros((1, 1), np.uint8), np.array([200_000]))
    counts = np.bincount(sampler.run([request], rng, Journal())[0].ravel(), minlength=4)
    assert (
        chisquare(counts, 200_000 * true_effects(stage, system, ancilla)[0] @ ZERO_STATE).pvalue
        > 1e-3
    )
    assert chisquare(counts, 200_000 * np.abs(stage.bras[0, :, 0]) ** 2).pvalue < 1e-9
