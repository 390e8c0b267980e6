"""Saving a search after every step. Its observations are all the state that it has."""

import glob
import json
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, field, fields
from hashlib import blake2b
from pathlib import Path
from typing import Any

import numpy as np

from ..files import PathLike, atomic_write, beside, check_header, parse_json, reading
from .stencil import Observation

FORMAT, VERSION = "pennylane-povm search", 1
FINAL_FIELDS = {"value": float, "stderr": float, "shots": int, "reliable": bool}


@dataclass
class Log:
    """All that a search has measured.

    Attributes:
        identity: what the user must have left alone for the steps to belong to a search.
        totals: the search's shots up to each observation.
        spent: the shots of each kind.
        final: the final energy after the last observation, if that was measured, and its `x`.
    """

    identity: dict[str, str] = field(default_factory=dict)
    observations: list[Observation] = field(default_factory=list)
    totals: list[int] = field(default_factory=list)
    spent: dict[str, int] = field(default_factory=dict)
    final: dict[str, Any] | None = None

    def has_final(self, x: np.ndarray, least_shots: int) -> bool:
        """Whether the final energy is that of `x`, which another tolerance may have moved."""
        if self.final is None or self.final["shots"] < least_shots:
            return False
        return self.final["x"].shape == x.shape and np.allclose(self.final["x"], x, 0, 1e-9)

    def save(self, path: PathLike | None) -> None:
        """Replace the file, if there is to be one."""
        if path is None:
            return
        document = {"format": FORMAT, "version": VERSION, **vars(self)}
        document["observations"] = [vars(each) for each in self.observations]
        with atomic_write(path) as stream:
            stream.write(json.dumps(document, default=lambda array: array.tolist()).encode())


@contextmanager
def under_way(path: PathLike | None, label: str) -> Iterator[Path | None]:
    """A checkpoint beside the log, for a measurement that the block makes and saves in the log."""
    if path is None:
        yield None
        return
    own = beside(path, label)
    yield own
    for file in [own, *own.parent.glob(f"{glob.escape(own.name)}.*")]:
        file.unlink(missing_ok=True)


def open_log(path: PathLike, question: Mapping[str, object]) -> Log:
    """The file's log if it exists, or else an empty one, saved at once to try the path."""
    identity = {
        name: blake2b(repr(part).encode(), digest_size=16).hexdigest()
        for name, part in question.items()
    }
    if not Path(path).exists():
        log = Log(identity)
        log.save(path)
        return log
    with reading(path, "search's checkpoint"):
        document = parse_json(Path(path).read_bytes())
        check_header(document, FORMAT, VERSION)
        different = [name for name in identity if document["identity"][name] != identity[name]]
        steps = list(zip(document["observations"], document["totals"], strict=True))
        if final := document["final"]:
            x = np.array(final.get("x", []), float)
            final = {"x": x} | {name: kind(final[name]) for name, kind in FINAL_FIELDS.items()}
        log = Log(
            identity,
            [_observation(saved) for saved, _ in steps],
            [int(total) for _, total in steps],
            {kind: int(shots) for kind, shots in document["spent"].items()},
            final,
        )
    if different:
        raise ValueError(
            f"The checkpoint {path} belongs to a search with different {' and '.join(different)}. "
            "It was left as it is: use another path."
        )
    return log


def _observation(saved: Mapping[str, Any]) -> Observation:
    names = [each.name for each in fields(Observation)]
    arrays: dict[str, Any] = {name: np.array(saved[name], float)[()] for name in names}
    if not all(np.isfinite(array).all() for array in arrays.values()):
        raise ValueError("it holds numbers that are not finite.")
    arrays["shared_error"] = arrays["shared_error"].reshape(-1, len(arrays["x"]))
    return Observation(**arrays)
