"""Saving a run after every round and every job sent, and picking it up again."""

from hashlib import blake2b
from pathlib import Path

from ..adaptation.loop import Run
from ..calibration.calibration import Calibration
from ..checks import warn
from ..files import FileFormatError, PathLike, reading
from ..records import storage
from .tasks import Task


def attach_checkpoint(run: Run, task: Task, path: PathLike) -> None:
    """Restore `run` from the file if there is one, and keep the file up to date from now on."""
    identity = _identity(run, task)
    if Path(path).exists():
        _restore(run, identity, path)

    def save() -> None:
        state = {
            "identity": identity,
            "entropy": run.entropy,
            "calibration_shots": run.calibration_shots,
            "jobs": _uncollected(run),
        }
        rounds, backend = run.rounds[0], run.sampler.backend
        storage.write(path, storage.Contents(task.wires, rounds, run.duals, backend, state))

    def finish_round() -> None:
        orphans = _uncollected(run)
        run.journal.collected.update(orphans)
        save()
        if orphans:
            jobs = list(orphans.values())
            warn(f"The resumed round differed from its jobs {jobs}, and was measured anew.")

    save()  # a path that cannot be written fails now, before any shot
    run.journal.on_change = save
    run.on_round.insert(0, finish_round)


def _uncollected(run: Run) -> dict[str, str]:
    return {
        digest: job
        for digest, job in run.journal.jobs.items()
        if digest not in run.journal.collected
    }


def _identity(run: Run, task: Task) -> dict[str, object]:
    """What must be the same for earlier rounds to belong to this run."""
    circuit = task.circuit
    start = [local.parameters.round(9).tolist() for local in run.strategy.start.locals]

    def digest(*parts: object) -> str:
        return blake2b(repr(parts).encode(), digest_size=16).hexdigest()

    return {
        "circuit": digest(
            circuit.operations, circuit.structure, circuit.parameters.tolist(), task.wires
        ),
        "observables": run.sums.fingerprint.hex(),
        "backend": run.sampler.backend,
        "qubits": digest(task.placed.sites),
        "shots": run.shots,
        "shots_per_setting": run.repeats,
        "precision": run.precision,
        "family": digest(start),
        "adapt": run.adapt
        and [type(run.strategy).__name__, run.adapt.first_round, run.adapt.growth],
        "duals": run.duals,
        "calibrate": bool(run.calibrator.plan or run.calibrator.calibration),
    }


def _restore(run: Run, identity: dict[str, object], path: PathLike) -> None:
    contents = storage.read(path)
    if contents.run is None:
        raise FileFormatError(f"{path} is a saved record, not a checkpoint. It was left as it is.")
    with reading(path, "checkpoint"):
        different = [key for key in identity if contents.run["identity"][key] != identity[key]]
        entropy, jobs = int(contents.run["entropy"]), dict(contents.run["jobs"])
        calibration_shots = int(contents.run["calibration_shots"])
    if different:
        raise ValueError(
            f"The checkpoint {path} belongs to a run with different {' and '.join(different)}. "
            "It was left as it is: use another path."
        )
    run.entropy, run.calibration_shots, run.journal.jobs = entropy, calibration_shots, jobs
    run.rounds = [list(contents.rounds)]
    if run.calibrator.plan and contents.rounds:
        detector = contents.rounds[-1].detector
        run.calibrator.calibration = detector if isinstance(detector, Calibration) else None
