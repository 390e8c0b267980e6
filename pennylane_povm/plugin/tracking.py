"""What an active `qml.Tracker` is told: default.qubit's keys, `jobs`, and shots by purpose."""

from typing import Any

from pennylane.tape import QuantumScript

from ..core.engine.sampler import Workload
from .measurement import with_plain_expvals
from .weighted_shots import weight_of


def track(tracker: Any, **entries: Any) -> None:
    """Add to the tracker's totals and history, if it is active."""
    if tracker.active:
        tracker.update(**entries)
        tracker.record()


def shot_entries(work: Workload) -> dict[str, int]:
    """Those of work done with shots. Its `shots` include those of calibration."""
    return {"shots": work.shots, "jobs": work.jobs, "calibration_shots": work.calibration_shots}


def track_tape(
    tracker: Any, tape: QuantumScript, work: Workload, has_reference: bool, result: Any
) -> None:
    """Count one tape. A result of None means that it failed."""
    if weight_of(tape) is not None:  # preprocessing has hidden its observables
        tape = with_plain_expvals(tape)
    entries = {"resources": tape.specs["resources"], "errors": tape.specs["errors"]}
    if result is not None:
        entries["results"] = result
    if tape.shots or work.shots:
        entries |= shot_entries(work)
        entries |= {"reference_shots": work.reference_shots} if has_reference else {}
    track(tracker, executions=work.circuits, simulations=1, **entries)
