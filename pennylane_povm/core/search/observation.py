"""What one step of a search has measured."""

from dataclasses import dataclass, replace

import numpy as np


@dataclass(frozen=True, eq=False)
class Observation:
    """The energy and its derivatives at `x`. A search's checkpoint saves these fields by name.

    Attributes:
        scales: the inverse of each parameter's natural length.
        covariance: of the slopes, from this step's own shots.
        shared_error: (sources, parameters) shifts of the slopes from calibration and reference,
            which other steps have too.
        bias: the likely size of what each slope leaves out.
        hessian_precision: the inverse variance of each entry; 0 if it was not measured.
        redundant: rows of directions that provably leave the energy as it is.
        line_shots: those behind each slope, which are the same shots if `is_joint`.
        is_joint: whether all came from commutators on one circuit, and not from shift rules.
        centre_cost: shots × variance of the value.
        added: the places in the pool of the gates that the circuit had grown by. `x` then has a 0
            for each gate of the pool, followed by the angles of these.
    """

    x: np.ndarray
    scales: np.ndarray
    value: float
    value_variance: float
    gradient: np.ndarray
    covariance: np.ndarray
    shared_error: np.ndarray
    bias: np.ndarray
    hessian: np.ndarray
    hessian_precision: np.ndarray
    redundant: np.ndarray
    line_shots: np.ndarray
    is_joint: bool
    centre_cost: float
    added: tuple[int, ...] = ()

    @property
    def gradient_variance(self) -> np.ndarray:
        """Of each slope."""
        return np.diag(self.covariance)

    @property
    def costs(self) -> np.ndarray:
        """Shots × variance of each slope, in natural lengths."""
        return self.line_shots * self.gradient_variance / self.scales**2

    def knowing(self, hessian: np.ndarray, precision: np.ndarray) -> "Observation":
        """With further evidence of the Hessian."""
        total = self.hessian_precision + precision
        mean = self.hessian + (hessian - self.hessian) * precision / np.where(total, total, 1)
        return replace(self, hessian=mean, hessian_precision=total)

    def take(self, indices: np.ndarray) -> "Observation":
        """For other parameters, of which each had the derivatives of one of these."""
        grid = np.ix_(indices, indices)
        rows = ("x", "scales", "gradient", "shared_error", "bias", "redundant", "line_shots")
        changes = {name: getattr(self, name)[..., indices] for name in rows}
        squares = ("covariance", "hessian", "hessian_precision")
        return replace(self, **changes, **{name: getattr(self, name)[grid] for name in squares})
