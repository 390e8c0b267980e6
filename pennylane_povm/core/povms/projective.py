"""Ancilla-free POVMs: random projective measurements, with optional relabelling."""

from itertools import combinations
from numbers import Integral
from typing import Any

import autograd.numpy as anp
import numpy as np
from numpy.typing import ArrayLike

from .effects import is_informationally_complete
from .family import Family
from .simplex import to_angles, to_probabilities
from .stage import Stage

_MOST_OUTCOMES = 32
_TETRAHEDRON = np.array([[1, 1, 1], [1, -1, -1], [-1, 1, -1], [-1, -1, 1]]) / np.sqrt(3)
_EDGES = np.array([a - b for a, b in combinations(_TETRAHEDRON, 2)])
# A probability of exactly zero has no gradient in hyperspherical angles, so it could never grow.
_LEAST_RELABELLING = 0.005


class Projective(Family):
    """Measure in one of K bases at random. With no arguments: X, Y and Z, equally often.

    Args:
        bases: K, or the K starting bases as Bloch vectors (K, 3). The default is X, Y and Z; with
            `outcomes=4` alone it is the six edges of a tetrahedron, which give the least noisy
            tetrahedral POVM that needs no ancilla (arXiv:1609.06139).
        probabilities: the starting probability of each basis; uniform by default.
        outcomes: M, to relabel the 2K raw outcomes at random to M outcomes.
        relabelling: the starting P(m | k, b) as (K, 2, M). By default each raw outcome goes to
            the nearest of M evenly spread directions, a tetrahedron for M = 4.

    Raises:
        ValueError: if the arguments do not make an informationally complete POVM.

    Example:
        >>> mostly_z = povm.Projective(probabilities=[0.2, 0.2, 0.6])
        >>> dev = qml.device("povm.qubit", wires=2, family=mostly_z, adapt=False)
    """

    name = "projective"
    steps = "s"

    def __init__(
        self,
        bases: int | ArrayLike | None = None,
        *,
        probabilities: ArrayLike | None = None,
        outcomes: int | None = None,
        relabelling: ArrayLike | None = None,
    ) -> None:
        if bases is None:
            tetrahedral = outcomes == 4 and probabilities is None and relabelling is None
            bases = _EDGES if tetrahedral else 3
        directions = _directions(bases)
        self.bases = len(directions)
        if outcomes is None and relabelling is not None:
            outcomes = np.atleast_1d(relabelling).shape[-1]
        self.outcomes = None if outcomes is None else _count("outcomes", outcomes, 4)
        if probabilities is None:
            probabilities = np.full(self.bases, 1 / self.bases)

        x, y, z = directions.T
        parts = [
            np.arccos(z),
            np.arctan2(y, x),
            to_angles(_distributions("probabilities", probabilities, (self.bases,))),
        ]
        if self.outcomes is not None:
            if relabelling is None:
                relabelling = _nearest_relabelling(directions, self.outcomes)
            shape = (self.bases, 2, self.outcomes)
            parts.append(to_angles(_distributions("relabelling", relabelling, shape)).ravel())
        self.start = np.concatenate(parts)
        if not is_informationally_complete(self.effects(self.start)):
            raise ValueError(
                "This POVM is not informationally complete: its effects must span I, X, Y and Z. "
                f"Got bases {directions.round(3).tolist()} with probabilities {probabilities}"
                + ("." if relabelling is None else ", relabelled.")
            )

    def angles(self, parameters: np.ndarray) -> np.ndarray:
        """Rot(-φ, -θ, 0) turns the basis at polar angle θ and azimuth φ into Z."""
        polar, azimuth = parameters[..., : self.bases], parameters[..., self.bases : 2 * self.bases]
        return anp.stack([-azimuth, -polar, np.zeros(polar.shape)], axis=-1)[..., None, :]

    def probabilities(self, parameters: np.ndarray) -> np.ndarray:
        return to_probabilities(parameters[..., 2 * self.bases : 3 * self.bases - 1])

    def relabelling(self, parameters: np.ndarray) -> np.ndarray | None:
        if self.outcomes is None:
            return None
        shape = (*parameters.shape[:-1], 2 * self.bases, self.outcomes - 1)
        return to_probabilities(anp.reshape(parameters[..., 3 * self.bases - 1 :], shape))

    def shape(self) -> dict[str, Any]:
        return {"bases": self.bases, "outcomes": self.outcomes}


def with_bases(stage: Stage, directions: np.ndarray) -> Stage:
    """A projective stage with more bases, along the unit vectors (K, 3)."""
    x, y, z = directions.T
    angles = np.stack([-np.arctan2(y, x), -np.arccos(z.clip(-1, 1)), 0 * z], axis=1)
    return Stage(stage.steps, np.concatenate([stage.angles, angles[:, None]]))


def _count(name: str, value: object, least: int, most: int = _MOST_OUTCOMES) -> int:
    if not isinstance(value, Integral) or not least <= int(value) <= most:
        raise ValueError(
            f"{name} must be a whole number from {least} (fewer is not informationally complete) "
            f"to {most}, got {value!r}."
        )
    return int(value)


def _directions(bases: int | ArrayLike) -> np.ndarray:
    if np.ndim(bases) == 0:
        count = _count("bases", bases, 3, _MOST_OUTCOMES // 2)
        named = np.concatenate([np.eye(3), _TETRAHEDRON])
        return named[:count] if count <= len(named) else _spiral(2 * count)[:count]
    vectors = np.asarray(bases, dtype=float)
    lengths = np.linalg.norm(vectors, axis=-1, keepdims=True)
    if vectors.shape[1:] != (3,) or not np.all(np.isfinite(lengths) & (lengths > 0)):
        raise ValueError(f"bases must be non-zero Bloch vectors of shape (K, 3), got {bases!r}.")
    _count("The number of bases", len(vectors), 3, _MOST_OUTCOMES // 2)
    return vectors / lengths


def _spiral(count: int) -> np.ndarray:
    """Evenly spread unit vectors (count, 3), from the north pole down."""
    z = 1 - (2 * np.arange(count) + 1) / count
    azimuth = np.arange(count) * np.pi * (3 - np.sqrt(5))
    radius = np.sqrt(1 - z**2)
    return np.stack([radius * np.cos(azimuth), radius * np.sin(azimuth), z], axis=1)


def _nearest_relabelling(directions: np.ndarray, outcomes: int) -> np.ndarray:
    targets = _TETRAHEDRON if outcomes == 4 else _spiral(outcomes)
    overlap = np.stack([directions, -directions], axis=1) @ targets.T
    weights = np.maximum(overlap, 0) ** 2 + _LEAST_RELABELLING
    return weights / weights.sum(axis=-1, keepdims=True)


def _distributions(name: str, values: ArrayLike, shape: tuple[int, ...]) -> np.ndarray:
    array = np.asarray(values, dtype=float)
    if array.shape != shape or not np.all(array >= 0) or not np.allclose(array.sum(axis=-1), 1):
        raise ValueError(
            f"{name} must have shape {shape}, be non-negative and sum to 1 along the last axis, "
            f"got {values!r}."
        )
    return array
