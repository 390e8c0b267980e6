"""All that a search has measured, which is all the state that it has."""

import json
from collections.abc import Mapping
from dataclasses import dataclass, field, fields
from typing import Any

import numpy as np

from .observation import Observation

_FINAL_FIELDS = {"value": float, "stderr": float, "shots": int, "reliable": bool}
FINAL_NAMES = (*_FINAL_FIELDS, "systematic")
_SHIFT_RULES = {"is_joint": False, "redundant": (), "added": ()}


@dataclass
class Log:
    """The steps so far, and the final energy.

    Attributes:
        totals: the search's shots up to each observation.
        spent: the shots of each kind.
        final: the final energy after the last observation, if that was measured, and its `x`.
    """

    observations: list[Observation] = field(default_factory=list)
    totals: list[int] = field(default_factory=list)
    spent: dict[str, int] = field(default_factory=dict)
    final: dict[str, Any] | None = None

    def has_final(self, x: np.ndarray, least_shots: int) -> bool:
        """Whether the final energy is that of `x`, which another tolerance may have moved."""
        if self.final is None or self.final["shots"] < least_shots:
            return False
        return self.final["x"].shape == x.shape and np.allclose(self.final["x"], x, 0, 1e-9)

    def to_json(self) -> Any:
        """The notes of a checkpoint."""
        document = vars(self) | {"observations": list(map(vars, self.observations))}
        return json.loads(json.dumps(document, default=lambda array: array.tolist()))

    @classmethod
    def from_json(cls, document: Any) -> "Log":
        """The inverse of `to_json`."""
        steps = list(zip(document["observations"], document["totals"], strict=True))
        if final := document["final"]:
            x = np.array(final.get("x", []), float)
            own = {name: kind(final[name]) for name, kind in _FINAL_FIELDS.items()}
            systematic = final.get("systematic")
            final = {"x": x, "systematic": systematic and float(systematic), **own}
        return cls(
            [_observation(saved) for saved, _ in steps],
            [int(total) for _, total in steps],
            {kind: int(shots) for kind, shots in document["spent"].items()},
            final,
        )


def _observation(saved: Mapping[str, Any]) -> Observation:
    count = len(saved["x"])
    if "covariance" not in saved:  # a search checkpoint of version 1
        saved = {**_SHIFT_RULES, "covariance": np.diag(saved["gradient_variance"]), **saved}
        saved["bias"] = np.zeros(count)
    names = {each.name for each in fields(Observation)} - {"added", "is_joint"}
    arrays: dict[str, Any] = {name: np.array(saved[name], float)[()] for name in names}
    if not all(np.isfinite(array).all() for array in arrays.values()):
        raise ValueError("it holds numbers that are not finite.")
    for name in ("shared_error", "redundant"):
        arrays[name] = arrays[name].reshape(-1, count)
    added = tuple(map(int, saved["added"]))
    return Observation(**arrays, is_joint=bool(saved["is_joint"]), added=added)
