"""The classical randomness of a POVM: settings before the measurement, labels after it."""

import numpy as np

from ..compute import kernel
from ..estimation.rounds import LEAST_PER_COMPONENT
from ..povms.povm import POVM


def draw_settings(
    povm: POVM, count: int, rng: np.random.Generator
) -> tuple[np.ndarray, np.ndarray]:
    """The settings of each component (components,), and the settings (count, wires).

    The components' numbers are fixed, not drawn, so the mixture adds no variance of its own.
    """
    spare = count - LEAST_PER_COMPONENT * len(povm.shares)
    wanted = np.maximum(povm.shares * count - LEAST_PER_COMPONENT, 1e-9)
    edges = np.round(np.cumsum(wanted) / wanted.sum() * spare).astype(np.int64)
    counts = np.diff(edges, prepend=0) + LEAST_PER_COMPONENT
    return counts, _draw(_edges(povm.probabilities), counts, rng)


def draw_labels(povm: POVM, codes: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Raw codes (shots, wires) after relabelling by P(m | k, b) on the wires that have it."""
    labels = codes.copy()
    for wire, local in enumerate(povm.locals):
        if local.relabelling is not None:
            edges = _edges(local.relabelling)[codes[:, wire]]
            labels[:, wire] = np.sum(rng.random((len(codes), 1)) >= edges, axis=1)
    return labels


def _edges(probabilities: np.ndarray) -> np.ndarray:
    cumulative = np.cumsum(probabilities, axis=-1)
    return np.ascontiguousarray((cumulative / cumulative[..., -1:])[..., :-1])


@kernel
def _draw(edges: np.ndarray, counts: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    settings = np.empty((counts.sum(), edges.shape[1]), np.uint8)
    row = 0
    for component in range(len(counts)):
        for _ in range(counts[component]):
            for wire in range(edges.shape[1]):
                uniform, setting = rng.random(), 0
                for edge in range(edges.shape[2]):
                    setting += uniform >= edges[component, wire, edge]
                settings[row, wire] = setting
            row += 1
    return settings
