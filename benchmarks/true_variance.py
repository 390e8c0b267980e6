"""The true variance of a run's estimator: its weights frozen, and applied to fresh shots."""

from dataclasses import replace

import numpy as np

import pennylane_povm as povm
from pennylane_povm.backends.simulation.collapse import sample_state
from pennylane_povm.core.design.design import Design
from pennylane_povm.core.design.drawing import draw, fill
from pennylane_povm.core.estimation.cross_fitting import split_folds, weigh_round
from pennylane_povm.core.povms.povm import stack_padded
from pennylane_povm.plugin.observables import to_pauli_sums


def true_variance(result: povm.Result, state: np.ndarray, copies: int, seed: int) -> float:
    """The mean sample variance over so many noiseless repetitions of each round."""
    record, rng, total = result.record, np.random.default_rng(seed), 0.0
    rounds, sums = record._rounds, to_pauli_sums([result.observable], record.wires)
    whole = sum(measured.weight for measured in rounds)
    for index, measured in enumerate(rounds):
        splits = split_folds(rounds[: index + 1], sums, record.duals, heavy=False)
        bras = stack_padded(stage.bras for stage in measured.stages)
        for _ in range(copies):
            fresh = measured
            if measured.random:
                random, _ = draw(
                    Design(measured.random.povm), len(measured.random.outcomes), 1, rng
                )
                fresh = replace(measured, random=random)
            outcomes = sample_state(state, bras, fresh.settings.repeat(fresh.repeats, axis=0), rng)
            variance = weigh_round(fill(fresh, outcomes, rng), splits, sums).variance[0]
            total += variance * (measured.weight / whole) ** 2 / copies
    return total
