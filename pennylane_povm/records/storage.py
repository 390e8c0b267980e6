"""The record file: a ZIP archive of JSON and raw arrays. docs/file-formats.md describes it."""

import json
import math
import zipfile
import zlib
from collections.abc import Hashable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from .. import limits
from ..calibration import storage as calibration_storage
from ..calibration.calibration import Calibration
from ..checks import require_choice, require_count, require_number
from ..estimation.estimator import DUALS
from ..estimation.rounds import Round, build_frame
from ..files import (
    MOST_JSON_BYTES,
    FileFormatError,
    PathLike,
    atomic_write,
    check_header,
    label_from_json,
    label_to_json,
    parse_json,
    reading,
)
from ..povms.choice import FAMILIES
from ..povms.detector import Site
from ..povms.effects import is_informationally_complete
from ..povms.family import Family
from ..povms.povm import MOST_JOINT_WIRES, POVM, LocalPOVM

FORMAT = "pennylane-povm record"
VERSION = 1
_HEADER = "record.json"


@dataclass(frozen=True)
class Contents:
    """What a file holds. Only checkpoints have `run`, and only they may have no rounds."""

    wires: tuple[Hashable, ...]
    rounds: Sequence[Round]
    duals: str
    backend: str | None
    run: dict[str, Any] | None = None


def write(path: PathLike, contents: Contents) -> None:
    """Write the file atomically."""
    detectors = [measured.detector for measured in contents.rounds]
    calibrations = list(dict.fromkeys(d for d in detectors if isinstance(d, Calibration)))
    header = {
        "format": FORMAT,
        "version": VERSION,
        "wires": label_to_json(contents.wires),
        "duals": contents.duals,
        "backend": contents.backend,
        "calibrations": [calibration._to_json() for calibration in calibrations],
        "rounds": [_describe(measured, calibrations) for measured in contents.rounds],
        "run": contents.run,
    }
    options: dict[str, Any] = {"compression": zipfile.ZIP_DEFLATED, "compresslevel": 3}
    with atomic_write(path) as stream, zipfile.ZipFile(stream, "w", **options) as archive:
        archive.writestr(_HEADER, json.dumps(header))
        for index, measured in enumerate(contents.rounds):
            arrays = {
                "probabilities": measured.povm.probabilities.astype("<f8"),
                "repeats": measured.repeats.astype("<u4"),
                "settings": _pack(measured.settings, _bits(measured.povm)["settings"]),
                "outcomes": _pack(measured.outcomes, _bits(measured.povm)["outcomes"]),
            }
            if measured.labels is not None:
                arrays["labels"] = measured.labels
            for name, array in arrays.items():
                archive.writestr(f"{index}/{name}", array.tobytes())


def read(path: PathLike) -> Contents:
    """The checked contents of a record or checkpoint."""
    with open(path, "rb") as stream, reading(path, "record"):
        is_archive = stream.read(2) == b"PK"
        try:
            with zipfile.ZipFile(stream) as archive:
                return _read(archive)
        except (zipfile.BadZipFile, zlib.error, EOFError, OSError, RuntimeError) as error:
            cause = (
                f"it is cut off or damaged ({error})" if is_archive else "it is not a record file"
            )
            raise ValueError(f"{cause}.") from error


def read_record(path: PathLike) -> tuple[tuple[Hashable, ...], Sequence[Round], str, str | None]:
    """The wires, rounds, duals and backend of a file that holds data."""
    contents = read(path)
    if not contents.rounds:
        raise FileFormatError(f"Cannot read {path} as a record: no round had finished.")
    return contents.wires, contents.rounds, contents.duals, contents.backend


def _describe(measured: Round, calibrations: list[Any]) -> dict[str, Any]:
    return {
        "shots": measured.shots,
        "counts": measured.counts.tolist(),
        "shares": measured.povm.shares.tolist(),
        "weight": float(measured.weight),
        "time": measured.time,
        "calibration": calibrations.index(measured.detector) if measured.detector else None,
        "sites": label_to_json(measured.sites),
        "povms": [
            {"family": p.family.name, **p.family.shape(), "parameters": p.parameters.tolist()}
            for p in measured.povm.locals
        ],
    }


def _bits(povm: POVM) -> dict[str, int]:
    return {
        "settings": (povm.probabilities.shape[2] - 1).bit_length(),
        "outcomes": 1 + any(stage.has_ancilla for stage in povm.stages),
    }


def _pack(digits: np.ndarray, bits: int) -> np.ndarray:
    return np.array([np.packbits(digits >> bit & 1) for bit in range(bits)], np.uint8)


def _read(archive: zipfile.ZipFile) -> Contents:
    if _HEADER not in archive.namelist():
        raise ValueError(f"it is an archive of something else, with no {_HEADER}.")
    with archive.open(_HEADER) as member:
        header = parse_json(member.read(MOST_JSON_BYTES + 1))
    check_header(header, FORMAT, VERSION)
    wires = tuple(map(label_from_json, header["wires"]))
    if not wires or len(set(wires)) < len(wires):
        raise ValueError(f"its wires, {wires}, are missing or repeated.")
    shots = sum(require_count("shots", entry["shots"], least=1) for entry in header["rounds"])
    limits.require(len(wires), limits.WIRES, "wires", "The file is too large.")
    limits.require(shots * len(wires), 4 * limits.OUTCOMES, "outcomes", "The file is too large.")
    calibrations = [Calibration(*calibration_storage.from_json(c)) for c in header["calibrations"]]
    families: dict[str, Family] = {}
    rounds = [
        _read_round(archive, index, entry, len(wires), calibrations, families)
        for index, entry in enumerate(header["rounds"])
    ]
    duals = require_choice("duals", header["duals"], DUALS)
    return Contents(wires, rounds, duals, header["backend"], header["run"])


def _read_round(
    archive: zipfile.ZipFile,
    index: int,
    entry: Any,
    wires: int,
    calibrations: list[Calibration],
    families: dict[str, Family],
) -> Round:
    def require(condition: Any, part: str) -> None:
        if not condition:
            raise ValueError(f"round {index} has invalid {part}.")

    def array(name: str, dtype: str, *shape: int) -> np.ndarray:
        size = math.prod(shape) * np.dtype(dtype).itemsize
        require(archive.getinfo(f"{index}/{name}").file_size == size, f"{name}: the size is wrong")
        with archive.open(f"{index}/{name}") as member:
            return np.frombuffer(member.read(size), dtype).reshape(shape).copy()

    def digits(name: str, rows: int) -> np.ndarray:
        planes = array(name, "u1", _bits(povm)[name], -(-rows * wires // 8))
        values = np.zeros(rows * wires, np.uint8)
        for bit, plane in enumerate(planes):
            values |= np.unpackbits(plane, count=len(values)) << bit
        return values.reshape(rows, wires)

    locals = tuple(_read_local(description, families) for description in entry["povms"])
    sites = tuple(Site(*map(label_from_json, site)) for site in entry["sites"])
    require(len(locals) == len(sites) == wires, "POVMs or sites")
    counts = np.array([require_count("counts", c, least=1) for c in entry["counts"]])
    shares, settings = np.array(entry["shares"], dtype=float), int(counts.sum())
    require(shares.shape == counts.shape and 0 < settings <= entry["shots"], "counts")
    bases, widths = np.array([local.ideal_effects.shape[:2] for local in locals]).T
    probabilities = array("probabilities", "<f8", len(counts), wires, int(bases.max()))
    require(probabilities.min() >= 0 and np.allclose(probabilities.sum(axis=2), 1), "probabilities")
    povm = POVM(locals, probabilities, shares)
    repeats = array("repeats", "<u4", settings).astype(np.int64)
    require(repeats.min() > 0 and repeats.sum() == entry["shots"], "repeats")

    relabelled = any(local.relabelling is not None for local in locals)
    measured = Round(
        povm,
        counts,
        digits("settings", settings),
        repeats,
        digits("outcomes", entry["shots"]),
        require_number("weight", entry["weight"], above=0),
        sites,
        array("labels", "u1", entry["shots"], wires) if relabelled else None,
        None if entry["calibration"] is None else calibrations[entry["calibration"]],
        float(entry["time"]),
    )
    require(np.all(measured.settings.max(axis=0) < bases), "settings")
    require(np.all(measured.outcomes.max(axis=0) < widths), "outcomes")
    ideal = build_frame(povm)
    require(not povm.is_joint or wires <= MOST_JOINT_WIRES, "probabilities")
    complete = ideal.scaled[:1] if povm.is_joint else ideal.scaled
    require(is_informationally_complete(complete), "POVMs: they are not complete")
    require(measured.labels is None or measured.labels.max() < ideal.effects.shape[1], "labels")
    return measured


def _read_local(description: dict[str, Any], families: dict[str, Family]) -> LocalPOVM:
    name = require_choice("family", description["family"], list(FAMILIES))
    shape = {
        key: value for key, value in description.items() if key not in ("family", "parameters")
    }
    if (key := repr((name, shape))) not in families:
        families[key] = FAMILIES[name](**shape)
    parameters = np.array(description["parameters"], dtype=float)
    if parameters.shape != families[key].start.shape or not np.all(np.isfinite(parameters)):
        raise ValueError(f"a {name} POVM has invalid parameters.")
    return LocalPOVM(families[key], parameters)
