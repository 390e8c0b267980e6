"""The record file: a ZIP archive of JSON and raw arrays. docs/file-formats.md describes it."""

import json
import zipfile
import zlib
from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

from .. import limits
from ..calibration import storage as calibration_storage
from ..calibration.calibration import Calibration
from ..checks import require_choice, require_count
from ..estimation.cross_fitting import DUALS
from ..estimation.rounds import Round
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
from ..mitigation.origin import Origin
from . import origin_storage, round_storage

FORMAT = "pennylane-povm record"
VERSION = 3
_HEADER = "record.json"


@dataclass(frozen=True)
class Contents:
    """What a file holds. Only checkpoints have `run`, and only they may have no rounds."""

    wires: tuple[Hashable, ...]
    rounds: Sequence[Round]
    duals: str
    backend: str | None
    conditions: Mapping[str, Any] | None  # the sampler options that change the readout
    run: dict[str, Any] | None = None
    origin: Origin = field(default_factory=Origin.unknown)
    register: tuple[Hashable, ...] = ()  # all the device's wires, if they are known


def write(path: PathLike, contents: Contents) -> None:
    """Write the file atomically."""
    reference = contents.origin.reference
    rounds = [*contents.rounds, *(reference.rounds if reference else ())]
    detectors = [measured.detector for measured in rounds]
    calibrations = list(dict.fromkeys(d for d in detectors if isinstance(d, Calibration)))
    entries = [round_storage.to_json(measured, calibrations) for measured in rounds]
    header = {
        "format": FORMAT,
        "version": VERSION,
        "wires": label_to_json(contents.wires),
        "register": label_to_json(contents.register),
        "duals": contents.duals,
        "backend": contents.backend,
        "conditions": contents.conditions and dict(contents.conditions),
        "calibrations": [calibration._to_json() for calibration in calibrations],
        "rounds": entries[: len(contents.rounds)],
        "conserved": origin_storage.conserved_to_json(contents.origin.proof.if_possible()),
        "reference": reference
        and {
            "state": origin_storage.state_to_json(reference.state),
            "rounds": entries[len(contents.rounds) :],
        },
        "run": contents.run,
    }
    options: dict[str, Any] = {"compression": zipfile.ZIP_DEFLATED, "compresslevel": 3}
    with atomic_write(path) as stream, zipfile.ZipFile(stream, "w", **options) as archive:
        archive.writestr(_HEADER, json.dumps(header))
        for index, measured in enumerate(rounds):
            for name, array in round_storage.to_arrays(measured).items():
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


def read_record(path: PathLike) -> Contents:
    """The contents of a file that holds data."""
    contents = read(path)
    if not contents.rounds:
        raise FileFormatError(f"Cannot read {path} as a record: no round had finished.")
    return contents


def _read(archive: zipfile.ZipFile) -> Contents:
    if _HEADER not in archive.namelist():
        raise ValueError(f"it is an archive of something else, with no {_HEADER}.")
    with archive.open(_HEADER) as member:
        header = parse_json(member.read(MOST_JSON_BYTES + 1))
    check_header(header, FORMAT, VERSION)
    wires = tuple(map(label_from_json, header["wires"]))
    if not wires or len(set(wires)) < len(wires):
        raise ValueError(f"its wires, {wires}, are missing or repeated.")
    register = tuple(map(label_from_json, header.get("register", ())))
    if register and not (set(wires) <= set(register) and len(set(register)) == len(register)):
        raise ValueError(f"its device's wires, {register}, are repeated or lack some of {wires}.")
    reference = header.get("reference") or {"state": None, "rounds": []}
    entries, own = [*header["rounds"], *reference["rounds"]], len(header["rounds"])
    shots = sum(require_count("shots", entry["shots"], least=1) for entry in entries)
    limits.require(len(wires), limits.WIRES, "wires", "The file is too large.")
    limits.require(shots * len(wires), 4 * limits.OUTCOMES, "outcomes", "The file is too large.")
    if header["version"] < 3 and header["backend"] is None:  # only their times told imports apart
        for entry in entries:
            if entry.get("fixed"):
                entry["fixed"]["imports"] = [repr(entry["time"])]
    calibrations = [Calibration(*calibration_storage.from_json(c)) for c in header["calibrations"]]
    rounds = [
        round_storage.RoundReader(archive, index, entry, len(wires)).read(calibrations)
        for index, entry in enumerate(entries)
    ]
    duals = require_choice("duals", header["duals"], DUALS)
    conditions = header.get("conditions") and dict(header["conditions"])
    conserved = header.get("conserved")
    origin = origin_storage.from_json(conserved, reference["state"], rounds[own:], len(wires))
    backend, run = header["backend"], header["run"]
    return Contents(wires, rounds[:own], duals, backend, conditions, run, origin, register)
