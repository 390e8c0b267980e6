"""Error bars through classical post-processing, by the delta method."""

import contextlib
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import autograd
import numpy as np

from .statistics import Statistics, mapped, summed

Function = Callable[[np.ndarray], np.ndarray]

_PROBES = 16  # of the remainder, which they find to about a third
_LINEAR = 1e-3  # a smaller remainder, relative to the error, is single-precision rounding
# The remainder of x² is 0.43 of its linear part when x is two standard errors from zero.
_MOST_REMAINDER = 0.5


@dataclass(frozen=True)
class Linearisation:
    """f(x + δ) = f(x) + jacobian δ + a remainder, for δ as large as the errors of x."""

    jacobian: np.ndarray  # (outputs, inputs)
    remainder: np.ndarray  # (outputs,), its root mean square
    holds: np.ndarray  # (outputs,), whether that is small beside the linear part


def linearise(function: Function, point: np.ndarray, errors: np.ndarray) -> Linearisation:
    """The function near `point`, whose entries are known to within `errors`, all positive."""
    centre = function(point)
    moves = errors * np.random.default_rng(0).normal(size=(_PROBES, len(point)))
    with np.errstate(all="ignore"):  # leaving the function's domain shows in `holds`
        changes = np.array([function(point + move) for move in moves]) - centre

    def sizes(jacobian: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        remainder = np.sqrt(np.mean((changes - moves @ jacobian.T) ** 2, axis=0))
        return remainder, np.linalg.norm(jacobian * errors, axis=1)

    # Most post-processing is linear, and autograd is far quicker on it. Any other may defeat it.
    with contextlib.suppress(Exception), np.errstate(all="ignore"):
        jacobian = autograd.jacobian(lambda x: function(x) + 0 * x[0])(point)  # never constant
        remainder, linear = sizes(jacobian)
        if np.all(remainder <= _LINEAR * linear):
            return Linearisation(jacobian, np.zeros_like(centre), np.ones(len(centre), bool))

    with np.errstate(all="ignore"):
        jacobian = differences(function, point, errors)
        remainder, linear = sizes(jacobian)
    jacobian, holds = np.nan_to_num(jacobian), remainder <= _MOST_REMAINDER * linear
    return Linearisation(jacobian, np.nan_to_num(remainder), holds)


def differences(function: Function, point: np.ndarray, steps: np.ndarray) -> np.ndarray:
    """The Jacobian (outputs, inputs) by central differences."""
    moves = (step * (np.arange(len(point)) == index) for index, step in enumerate(steps))
    changes = [function(point + move) - function(point - move) for move in moves]
    return np.transpose(changes) / (2 * steps)


def propagate(parts: Sequence[Statistics], jacobian: np.ndarray) -> Statistics:
    """The statistics of `jacobian` × the parts' values, joined end to end.

    The parts come from different shots, have covariances, and may share calibrations.
    """
    edges = np.cumsum([len(part.value) for part in parts])[:-1]
    return summed(list(map(mapped, parts, np.split(jacobian, edges, axis=1))))
