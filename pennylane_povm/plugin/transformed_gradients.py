"""Gradient transforms that ran before the device's hooks, as in `finite_diff(qnode)`."""

from collections.abc import Callable
from typing import Any

import numpy as np
from pennylane.devices import ExecutionConfig

from ..backends.pennylane.internals import gradients_in
from .quotient_rule import ShiftRuleConfig
from .shift_rules import ADVICE


def with_checked_transforms(
    config: ExecutionConfig, postprocessing: Callable[[Any], Any] | None, shots: int | None
) -> ExecutionConfig:
    """Refuse finite differences whose noise exceeds the observable's spread; mark shift rules."""
    if not shots:
        return config
    has_shift_rule, gain = gradients_in(postprocessing)
    if gain > np.sqrt(shots):
        raise ValueError(
            f"A transform takes finite differences, which would multiply the noise of "
            f"{shots:,} shots by {gain:.1e}. Pass a larger step h, or differentiate the QNode "
            f"itself, as by qml.grad. {ADVICE}"
        )
    return ShiftRuleConfig(**vars(config)) if has_shift_rule else config
