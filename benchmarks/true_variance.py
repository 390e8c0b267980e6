"""The true variance of a run's estimator: its weights frozen, and applied to fresh shots."""

from dataclasses import replace

import numpy as np

import pennylane_povm as povm
from pennylane_povm.backends.simulation.collapse import sample_state
from pennylane_povm.core.design.design import Design
from pennylane_povm.core.design.drawing import draw, fill
from pennylane_povm.core.estimation.cross_fitting import split_folds, weigh_round
from pennylane_povm.core.estimation.shots import ShotChunk, Strata
from pennylane_povm.core.povms.povm import stack_padded
from pennylane_povm.plugin.observables import to_pauli_sums

RANDOM_SHOTS = 10_000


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


def round_variance(measured, splits, state: np.ndarray, flip: float) -> float:
    """The variance of one round's weights, if the readout flips each bit with chance `flip`.

    That of fixed settings is exact. Random ones have too many outcomes, and get fresh shots.
    """
    bras, total = stack_padded(stage.bras for stage in measured.stages), 0.0
    if random := measured.random:
        rng = np.random.default_rng(len(random.outcomes))
        fresh = replace(measured, random=draw(Design(random.povm), RANDOM_SHOTS, 1, rng)[0])
        outcomes = sample_state(state, bras, fresh.random.settings, rng)
        outcomes ^= rng.random(outcomes.shape) < flip
        codes = fill(replace(fresh, fixed=None), outcomes, rng).random.sample((0, 1), RANDOM_SHOTS)
        total += np.mean([split.random(codes).var() for split in splits]) / len(random.outcomes)
    if fixed := measured.fixed:
        chances = _chances(state, bras, fixed.settings, flip)
        setting, outcome = np.nonzero(chances > 1e-9)
        chances, sizes = chances[setting, outcome], np.bincount(setting)
        bits = np.indices([2] * len(bras), np.uint8).reshape(len(bras), -1).T[outcome]
        chunk = ShotChunk(Strata(np.arange(len(sizes)), 0, sizes, 1), np.ones_like(setting), bits)
        weights = np.array([split.fixed(chunk)[0] for split in splits])
        # Shots too few to halve take the mean of both halves' weights.
        for own in np.where(fixed.expected[setting] < 4, weights.mean(axis=0), weights):
            mean, second = (np.bincount(setting, chances * own**power) for power in (1, 2))
            spread = second - mean**2 * np.minimum(fixed.expected, 1)  # under 1, it runs by chance
            total += np.sum(spread / fixed.expected) / len(splits)
    return total


def _chances(state: np.ndarray, bras: np.ndarray, settings: np.ndarray, flip: float) -> np.ndarray:
    """The probabilities (settings, outcomes)."""
    table = state[None]
    for own, bases in zip(bras, settings.T, strict=True):  # each wire goes from first to last
        table = table.reshape(len(table), 2, -1).swapaxes(1, 2) @ own[bases].swapaxes(1, 2)
    table = np.abs(table) ** 2
    for _ in bras if flip else ():
        table = table.reshape(len(table), 2, -1).swapaxes(1, 2)
        table = (1 - flip) * table + flip * table[..., ::-1]
    return table.reshape(len(table), -1)
