"""Linear functions of estimates."""

from dataclasses import replace

import numpy as np

from .statistics import Statistics


def mapped(part: Statistics, matrix: np.ndarray) -> Statistics:
    """The statistics of `matrix` × the values, which must have covariances."""
    assert part.covariance is not None
    # Outcomes that were all alike have a variance that their covariance does not show.
    floors = np.maximum(part.variance - np.diag(part.covariance), 0)
    covariance = matrix @ (part.covariance + np.diag(floors)) @ matrix.T
    variance = np.maximum(np.diag(covariance), 0)
    # The new variance is taken to be as uncertain, relative to its size, as those that make it.
    made_of = matrix**2 @ part.variance
    scale = np.divide(variance, made_of, out=np.zeros_like(variance), where=made_of > 0)
    return replace(
        part,
        value=matrix @ part.value,
        variance=variance,
        scatter=(scale * (matrix**2 @ np.sqrt(part.scatter))) ** 2,
        # Values whose errors add up in step may well miss the same terms.
        unseen=np.sqrt(np.maximum(scale, 1) * (matrix**2 @ part.unseen**2)),
        covariance=covariance,
        shifts={source: shift @ matrix.T for source, shift in part.shifts.items()},
    )
