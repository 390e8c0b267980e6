"""Gradient transforms that ran before the device's hooks, as in `finite_diff(qnode)`.

Their tapes bear no mark, and PennyLane tells a device nothing of them. But the function that will
combine the results shows where they come from, also within `param_shift` or a user's transform.
"""

import inspect
from collections.abc import Callable, Iterator
from contextlib import suppress
from functools import partial
from typing import Any

import numpy as np
from pennylane.devices import ExecutionConfig

from .quotient_rule import ShiftRuleConfig
from .shift_rules import ADVICE

_SHIFT_RULES = ("parameter_shift", "parameter_shift_hessian", "hadamard_gradient")


def with_checked_transforms(
    config: ExecutionConfig, postprocessing: Callable[[Any], Any] | None, shots: int | None
) -> ExecutionConfig:
    """Refuse finite differences whose noise exceeds the observable's spread; mark shift rules."""
    if not shots:
        return config
    for function, variables in _closures(postprocessing):
        module, gain = str(function.__module__).removeprefix("pennylane.gradients."), 0
        if module == "finite_difference" and "h" in variables:
            gain = abs(variables["h"]) ** -variables["n"]
        elif module == "spsa_gradient":
            gain = np.abs(variables.get("all_coeffs", 0)).max()
        elif module in _SHIFT_RULES:
            config = ShiftRuleConfig(**vars(config))
        if gain > np.sqrt(shots):
            raise ValueError(
                f"A transform takes finite differences, which would multiply the noise of "
                f"{shots:,} shots by {gain:.1e}. Pass a larger step h, or differentiate the QNode "
                f"itself, as by qml.grad. {ADVICE}"
            )
    return config


def _closures(root: Any) -> Iterator[tuple[Any, dict[str, Any]]]:
    """Each function that `root` is composed of, with the variables that it encloses."""
    pending, seen = [root], set()
    while pending:
        if id(item := pending.pop()) in seen:
            continue
        seen.add(id(item))
        if isinstance(item, partial):
            pending += [item.func, *item.args, *item.keywords.values()]
        elif isinstance(item, list | tuple):
            pending += item
        elif inspect.isfunction(item):
            variables = {}
            for name, cell in zip(item.__code__.co_freevars, item.__closure__ or (), strict=True):
                with suppress(ValueError):  # the variable was never assigned
                    variables[name] = cell.cell_contents
            pending += variables.values()
            yield item, variables
