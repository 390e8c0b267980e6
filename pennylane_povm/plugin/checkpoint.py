"""Saving a run after every round and every job, and picking it up again."""

import io
import tempfile
import zipfile
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from hashlib import blake2b
from pathlib import Path
from typing import Any

import numpy as np

from ..core.calibration.calibration import Calibration
from ..core.calibration.probes import Probe
from ..core.calibration.storage import experiment_from_json, experiment_to_json
from ..core.engine.journal import Entry, Period
from ..core.engine.loop import Run
from ..core.engine.measuring import Draft
from ..core.engine.sampler import Sampler
from ..core.files import (
    FileFormatError,
    PathLike,
    atomic_write,
    beside,
    label_from_json,
    label_to_json,
    reading,
)
from ..core.mitigation.origin import Origin
from ..core.povms.detector import Site
from ..core.povms.request import Placed
from ..core.records import storage
from .tasks import Task

VERSION = 2  # of the `run` dictionary; version 1 did not say so
_DRAFT = "pending/round"


@contextmanager
def layout_from(path: PathLike | None, sampler: Sampler) -> Iterator[None]:
    """Within this block, circuits are placed where the checkpoint's was, if there is one."""
    usual = sampler.preferred
    for file in () if path is None else (reference_path(path), path):
        if Path(file).exists():
            sampler.preferred = _sites(*_read(file), file) or sampler.preferred
    try:
        yield
    finally:
        sampler.preferred = usual


def reference_path(path: PathLike) -> Path:
    """Where the reference of a checkpoint's circuit has its own checkpoint."""
    return beside(path, "reference")


def numbered(path: PathLike | None, number: int) -> PathLike | None:
    """The checkpoint of one of a batch's runs."""
    return beside(path, str(number)) if path is not None and number else path


def attach_checkpoint(
    run: Run, tasks: Sequence[Task], origin: Origin, path: PathLike, saves_rounds: bool
) -> None:
    """Restore `run` from the file if there is one, and keep the file up to date from now on.

    Unless it `saves_rounds`, the run has one round, and the file stays as its last job left it.
    Then it may hold several circuits, whose data could never pass for one record.
    """
    identity, task = _identity(run, tasks), tasks[0]
    if Path(path).exists():
        _restore(run, identity, path)

    def save() -> None:
        jobs = {digest: entry for digest, entry in run.journal.jobs.items() if entry.id is not None}
        draft = run.draft if jobs else None
        state = {
            "version": VERSION,
            "identity": identity,
            "sites": label_to_json(task.placed.sites),
            "entropy": run.entropy,
            "calibration_shots": run.calibration_shots,
            "jobs": {
                digest: {"id": entry.id, "sent": entry.sent, "period": entry.period}
                for digest, entry in jobs.items()
            },
            "pending": draft and _draft_to_json(draft),
        }
        fields = task.wires, run.rounds[0], run.duals, run.sampler.backend, run.sampler.conditions
        contents = storage.Contents(*fields, state, origin)
        members = {_bits_name(d): e.bits.tobytes() for d, e in jobs.items() if e.bits is not None}
        if draft is not None:
            members[_DRAFT] = _draft_to_bytes(draft, run, contents)
        _write(path, contents, members)

    save()  # a path that cannot be written fails now, before any shot
    run.journal.save = save
    if saves_rounds:
        run.on_round.insert(0, save)


def _identity(run: Run, tasks: Sequence[Task]) -> dict[str, Any]:
    """What the user must have left alone for earlier rounds to belong to this run."""
    task, *others = tasks
    circuit, ratios = task.circuit, task.mitigation.ratios
    further = [
        (other.circuit.former_description()[1], other.circuit.parameters.tolist(), shots)
        for other, shots in zip(others, run.budgets[1:], strict=True)
    ]

    def digest(*parts: object) -> str:
        return blake2b(repr(parts).encode(), digest_size=16).hexdigest()

    return {
        "circuit": digest(
            *circuit.former_description(), circuit.parameters.tolist(), task.wires, *further
        ),
        "observables": run.sums.fingerprint.hex(),
        "backend": run.sampler.backend,
        "sampler options": dict(run.sampler.conditions or {}),
        "shots": run.shots,
        "precision": run.precision,
        "family": digest([family.start.round(9).tolist() for family in task.families]),
        "adapt": run.adapt and [run.adapt.first_round, run.adapt.growth],
        "duals": run.duals,
        "circuits": run.planner.circuits,
        "symmetries": ratios and ratios.projection.sector.fingerprint,
        "calibrate": bool(run.calibrator.plan or run.calibrator.calibration),
    }


def _read(path: PathLike) -> tuple[storage.Contents, dict[str, Any]]:
    """The contents, and their `run` dictionary as the present version has it."""
    contents = storage.read(path)
    if contents.run is None:
        raise FileFormatError(f"{path} is a saved record, not a checkpoint. It was left as it is.")
    with reading(path, "checkpoint"):
        state = dict(contents.run)
        if state.get("version", 1) > VERSION:
            raise ValueError("a later release wrote it. Upgrade pennylane-povm.")
        if "version" not in state:
            adapt = state["identity"]["adapt"]  # led by the strategy's class
            state["identity"] = state["identity"] | {"adapt": adapt and adapt[1:]}
            state["sites"] = label_to_json(contents.rounds[0].sites) if contents.rounds else []
            jobs = state["jobs"].items()
            state["jobs"] = {key: {"id": job, "sent": 0, "period": None} for key, job in jobs}
            state["pending"] = None
    return contents, state


def _sites(contents: storage.Contents, state: dict[str, Any], path: PathLike) -> tuple[Site, ...]:
    """Where the data was measured; nowhere if nothing has been measured or sent."""
    with reading(path, "checkpoint"):
        listed = state["sites"] if contents.rounds or state["jobs"] else []
        return tuple(Site(*map(label_from_json, site)) for site in listed)


def _restore(run: Run, identity: dict[str, Any], path: PathLike) -> None:
    contents, state = _read(path)
    sites = _sites(contents, state, path)
    with reading(path, "checkpoint"):
        saved = {
            "sampler options": identity["sampler options"],
            "circuits": None,
            "symmetries": None,
            **state["identity"],
        }
        different = [key for key in identity if saved[key] != identity[key]]
    if sites and sites != run.circuits[0].sites:
        different.append("qubits")
    if different:
        raise ValueError(
            f"The checkpoint {path} belongs to a run with different {' and '.join(different)}. "
            "It was left as it is: use another path."
        )
    detector = contents.rounds[-1].detector if contents.rounds else None
    with reading(path, "checkpoint"), zipfile.ZipFile(path) as archive:
        entropy, calibration_shots = int(state["entropy"]), int(state["calibration_shots"])
        jobs = {digest: _entry(job, digest, archive) for digest, job in state["jobs"].items()}
        draft = None
        if state["pending"] is not None:
            draft, relied_on = _draft_from(state["pending"], archive.read(_DRAFT), run.circuits)
            detector = detector if relied_on and detector else relied_on
    run.entropy, run.calibration_shots, run.journal.jobs = entropy, calibration_shots, jobs
    rounds, given = list(contents.rounds), sum(measured.weight for measured in contents.rounds)
    if run.precision is None and given > 1 + 1e-9:  # version 1 weighed rounds by their settings
        done = sum(measured.shots for measured in rounds) / run.shots
        rounds = [replace(measured, weight=measured.weight * done / given) for measured in rounds]
    run.rounds[0], run.draft = rounds, draft
    if contents.rounds or draft:
        run.calibrator.restore(detector if isinstance(detector, Calibration) else None)


def _entry(job: dict[str, Any], digest: str, archive: zipfile.ZipFile) -> Entry:
    entry = Entry(str(job["id"]), float(job["sent"]))
    if job["period"] is not None:
        entry.bits = np.frombuffer(archive.read(_bits_name(digest)), np.uint8)
        entry.period = Period(*job["period"])
    return entry


def _bits_name(digest: str) -> str:
    return f"pending/{digest}"


def _draft_to_json(draft: Draft) -> dict[str, Any]:
    probes = [
        {
            "experiments": list(map(experiment_to_json, probe.experiments)),
            "settings": probe.request.settings.tolist(),
            "repeats": probe.request.repeats.tolist(),
        }
        for probe in draft.probes
    ]
    state = draft.rng.bit_generator.state
    return {"probes": probes, "calibration_shots": draft.calibration_shots, "generator": state}


def _draft_to_bytes(draft: Draft, run: Run, contents: storage.Contents) -> bytes:
    """The draft's settings, as a record whose outcomes are all zero."""
    blanks = [replace(blank, detector=run.calibrator.calibration) for blank in draft.blanks]
    return _to_bytes(replace(contents, rounds=blanks, run=None, origin=Origin.unknown()))


def _draft_from(
    pending: dict[str, Any], record: bytes, circuits: Sequence[Placed]
) -> tuple[Draft, Any]:
    """The draft, and the calibration that it was drawn to rely on."""
    with tempfile.TemporaryDirectory() as folder:
        Path(folder, "record").write_bytes(record)
        blanks = list(storage.read(Path(folder, "record")).rounds)
    probes = [
        Probe.of(
            circuits[0],
            list(map(experiment_from_json, probe["experiments"])),
            np.array(probe["settings"], np.int64),
            np.array(probe["repeats"], np.int64),
        )
        for probe in pending["probes"]
    ]
    rng = np.random.default_rng()
    rng.bit_generator.state = pending["generator"]
    shots, places = int(pending["calibration_shots"]), range(len(circuits))
    return Draft(circuits, blanks, probes, shots, rng, places), blanks[0].detector


def _write(path: PathLike, contents: storage.Contents, members: dict[str, bytes]) -> None:
    """Write the record's archive, with more members if there are any."""
    if not members:
        storage.write(path, contents)
        return
    buffer = io.BytesIO(_to_bytes(contents))
    with zipfile.ZipFile(buffer, "a") as archive:
        for name, content in members.items():
            archive.writestr(name, content)
    with atomic_write(path) as stream:
        stream.write(buffer.getvalue())


def _to_bytes(contents: storage.Contents) -> bytes:
    with tempfile.TemporaryDirectory() as folder:
        storage.write(Path(folder, "record"), contents)
        return Path(folder, "record").read_bytes()
