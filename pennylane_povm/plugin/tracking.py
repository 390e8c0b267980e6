"""What an active `qml.Tracker` is told: default.qubit's keys, `jobs`, and shots by purpose."""

from typing import Any

from pennylane.tape import QuantumScript

from ..core.engine.sampler import Workload


def track_batch(tracker: Any) -> None:
    """Count one execution of the device."""
    _track(tracker, batches=1)


def track_work(tracker: Any, work: Workload, **more: Any) -> None:
    """Count work done with shots. Its `shots` include those of calibration."""
    counts = {"shots": work.shots, "jobs": work.jobs, "calibration_shots": work.calibration_shots}
    _track(tracker, executions=work.circuits, **counts, **more)


def track_tape(
    tracker: Any, tape: QuantumScript, work: Workload, has_reference: bool, result: Any
) -> None:
    """Count one tape. A result of None means that it failed."""
    more = {"simulations": 1, "resources": tape.specs["resources"], "errors": tape.specs["errors"]}
    if result is not None:
        more["results"] = result
    if tape.shots or work.shots:
        more |= {"reference_shots": work.reference_shots} if has_reference else {}
        track_work(tracker, work, **more)
    else:
        _track(tracker, executions=work.circuits, **more)


def _track(tracker: Any, **entries: Any) -> None:
    if tracker.active:
        tracker.update(**entries)
        tracker.record()
