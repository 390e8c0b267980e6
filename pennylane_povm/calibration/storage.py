"""The calibration file: JSON that holds the raw counts. docs/file-formats.md describes it."""

import json
from collections.abc import Iterable
from datetime import UTC, datetime
from typing import Any

import numpy as np

from ..checks import require_choice, require_count
from ..files import (
    MOST_JSON_BYTES,
    PathLike,
    atomic_write,
    check_header,
    label_from_json,
    label_to_json,
    parse_json,
    reading,
)
from ..povms.detector import Site
from ..povms.stage import Stage
from .experiments import KINDS, Counts, Experiment
from .model import gate_channel

FORMAT = "pennylane-povm calibration"
VERSION = 1

Fields = tuple[str, datetime, int, list[Counts], np.ndarray, list[str]]


def to_json(
    backend: str,
    date: datetime,
    shots: int,
    counts: Iterable[Counts],
    gate: np.ndarray,
    findings: Iterable[str],
) -> dict[str, Any]:
    """The document for a calibration's fields."""
    return {
        "format": FORMAT,
        "version": VERSION,
        "backend": backend,
        "date": date.isoformat(),
        "shots": shots,
        "gate_noise": gate.tolist(),
        "findings": list(findings),
        "experiments": [_counts_to_json(entry) for entry in counts],
    }


def from_json(document: Any) -> Fields:
    """A calibration's fields, checked."""
    check_header(document, FORMAT, VERSION)
    date = datetime.fromisoformat(document["date"])
    counts = [_counts_from_json(entry) for entry in document["experiments"]]
    keys = {entry.experiment.key for entry in counts}
    if not counts or len(keys) < len(counts):
        raise ValueError("it has no experiments, or the same one twice.")
    for entry in counts:
        site = entry.experiment.site
        if entry.experiment.stage is None and Experiment("readout", site).key not in keys:
            raise ValueError(f"the readout tomography of qubit {site.qubit!r} is missing.")
    return (
        str(document["backend"]),
        date if date.tzinfo else date.replace(tzinfo=UTC),
        require_count("shots", document["shots"], least=1),
        counts,
        gate_channel(document["gate_noise"]),
        [str(finding) for finding in document["findings"]],
    )


def write(path: PathLike, document: dict[str, Any]) -> None:
    """Write the document with one line for each field and each experiment."""
    head = {key: value for key, value in document.items() if key != "experiments"}
    lines = [f" {json.dumps(key)}: {json.dumps(value)}," for key, value in head.items()]
    experiments = ",\n".join(f"  {json.dumps(entry)}" for entry in document["experiments"])
    with atomic_write(path) as stream:
        stream.write(
            "\n".join(["{", *lines, ' "experiments": [', experiments, " ]", "}\n"]).encode()
        )


def read(path: PathLike) -> Fields:
    """The fields in a file."""
    with open(path, "rb") as stream, reading(path, "calibration"):
        return from_json(parse_json(stream.read(MOST_JSON_BYTES + 1)))


def _counts_to_json(counts: Counts) -> dict[str, Any]:
    experiment = counts.experiment
    entry = {
        "kind": experiment.kind,
        "qubit": label_to_json(experiment.site.qubit),
        "ancilla": label_to_json(experiment.site.ancilla),
        "counts": counts.table.tolist(),
    }
    if experiment.stage is not None:
        entry |= {"steps": experiment.stage.steps, "angles": experiment.stage.angles.tolist()}
    return entry


def _counts_from_json(entry: Any) -> Counts:
    kind = require_choice("kind", entry["kind"], KINDS)
    site = Site(label_from_json(entry["qubit"]), label_from_json(entry["ancilla"]))
    stage = None
    if kind == "povm":
        stage = Stage(entry["steps"], np.array(entry["angles"], dtype=float))
        shape = (len(stage.steps) - stage.steps.count("c"), 3)
        known = set(stage.steps) <= set("sac") and stage.angles.shape[1:] == shape
        if not known or not np.all(np.isfinite(stage.angles)):
            raise ValueError(f"the POVM of qubit {site.qubit!r} has bad steps or angles.")
    experiment, table = Experiment(kind, site, stage), np.array(entry["counts"])
    shape = (len(experiment.circuits.angles), experiment.circuits.outcomes)
    whole = table.shape == shape and table.dtype.kind in "if" and np.all(table == table.round())
    if not whole or table.min() < 0 or table.max() > 2**53 or not table.any(axis=1).all():
        raise ValueError(
            f"the {kind} counts of qubit {site.qubit!r} must be a {shape[0]} × {shape[1]} table of "
            "whole numbers, with none negative and no empty row."
        )
    return Counts(experiment, table.astype(np.int64))
