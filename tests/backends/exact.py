"""Requests with unequal settings, and checks of their outcomes against exact distributions."""

from functools import reduce

import numpy as np
from scipy.stats import chisquare

from pennylane_povm.backends.simulation.noisy_state import StateCache
from pennylane_povm.core.engine.journal import Journal
from pennylane_povm.core.povms.request import Request
from pennylane_povm.core.povms.stage import Stage


def random_request(placed, steps, repeats=(3_000, 1, 5_000), rows=3, blank=False, seed=0):
    rng = np.random.default_rng(seed)
    stages = tuple(Stage(s, rng.uniform(-3, 3, (rows, len(s) - s.count("c"), 3))) for s in steps)
    settings = rng.integers(rows, size=(len(repeats), len(steps))).astype(np.uint8)
    return Request(placed, stages, settings, np.array(repeats), blank)


def run(sampler, request, seed=0):
    return sampler.run([request], np.random.default_rng(seed), Journal())[0]


def by_outcome(request, probabilities):
    """Probabilities of the bits of `read_out`, first bit on top, in the order of `codes`."""
    count = len(request.read_out)
    bits = np.indices([2] * count, np.uint8).reshape(count, -1).T
    return np.bincount(codes(request, request.outcomes_of(bits)), probabilities)


def codes(request, outcomes):
    return np.ravel_multi_index(outcomes.T, [stage.outcomes for stage in request.stages])


def simulated_probabilities(simulation, request, setting):
    """The distribution that a simulation's state and effects define, by plain linear algebra."""
    state = simulation.state(StateCache())
    [(vectors, _)] = state.draw(1, np.random.default_rng(0))
    order, operators = list(state.qubits), []
    for site, effects, row in zip(request.placed.sites, simulation.effects, setting, strict=True):
        operators.append(effects[row])
        if site.qubit not in order:
            order.append(site.qubit)
            vectors = np.kron(vectors, [[1, 0]])
    axes = [1 + order.index(site.qubit) for site in request.placed.sites]
    tensor = np.moveaxis(vectors.reshape(-1, *[2] * len(order)), axes, range(len(axes)))
    matrix = tensor.reshape(2 ** len(axes), -1)
    return np.einsum("oab,ba->o", reduce(np.kron, operators), matrix @ matrix.conj().T).real


def assert_distribution(request, outcomes, exact):
    """A χ² test of each setting against `exact(setting)`, by halves so that order counts too."""
    assert outcomes.shape == (request.shots, len(request.stages))
    groups = np.split(codes(request, outcomes), request.repeats.cumsum()[:-1])
    for setting, rows in zip(request.settings, groups, strict=True):
        if len(rows) < 1_000:
            continue
        probabilities = exact(setting)
        # The rarest outcomes share a bin, as χ² needs some counts in each.
        order = np.argsort(probabilities)
        rare = np.count_nonzero(probabilities * len(rows) < 10)
        bins = np.argsort(order).clip(rare) - rare
        for half in np.array_split(rows, 2):
            expected = np.bincount(bins, probabilities) * len(half) / probabilities.sum()
            found = np.bincount(bins[half], minlength=len(expected))
            assert chisquare(found, expected).pvalue > 1e-4
