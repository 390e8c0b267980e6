"""The weights of the rounds, where a cap ends a run before its precision is reached."""

from types import SimpleNamespace

import numpy as np
from hypothesis import example, given, settings
from hypothesis import strategies as st

from pennylane_povm.core.engine.precision import StoppingRule


def statistics(variance):
    variance, none = np.array([variance]), np.zeros(1)
    exact = {"freedom": np.array([1e6]), "reliable": np.array([True]), "unseen": none}
    return SimpleNamespace(
        variance=variance, stderr=variance**0.5, calibration_variance=none, **exact
    )


def variance_of(rounds):
    """Of their weighted mean, if every shot has the variance 1."""
    return sum(r.weight**2 / r.shots for r in rounds) / sum(r.weight for r in rounds) ** 2


@settings(derandomize=True, deadline=None, max_examples=200)
@given(st.integers(2_000, 3_000_000), st.floats(0, 3))
@example(1_000_000, 0.078)  # the last round but one would leave only a few shots
@example(520_000, 3.0)  # the same, where the plan fails at once
def test_a_run_to_its_cap_is_as_precise_as_the_cap_allows(cap, shortfall):
    rule = StoppingRule((cap * 10**shortfall) ** -0.5, cap, 1, 3.0, 0)
    rounds, step = [], rule.pilot(None)
    while step:
        rounds.append(SimpleNamespace(shots=step.units, weight=step.weight))
        last, total = statistics(1 / step.units), statistics(variance_of(rounds))
        step = rule.next_step(rounds, last, total, 0, 1.0)
    assert sum(each.shots for each in rounds) > 0.99 * cap
    assert variance_of(rounds) * cap < 1.2  # the pilot is given less than its share
