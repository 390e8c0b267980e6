"""`povm.estimate`: a QNode's expectation values with their errors and data."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial, wraps
from typing import Any

import numpy as np
import pennylane as qml

from ..core.checks import require_number, warn
from ..core.engine.steps import LEAST_UNITS
from ..core.files import PathLike
from ..core.progress import progress_bar
from ..core.records.result import UNRELIABLE, Result
from .batch import Batch
from .goal import Goal
from .inner import default_shots
from .outputs import Outputs
from .qnodes import Call, povm_device, read_call


def estimate(
    qnode: qml.QNode,
    *,
    precision: float | None = None,
    checkpoint: PathLike | None = None,
    progress: bool | None = None,
) -> Callable[..., Any]:
    """A function like the QNode that returns a `Result` in place of each expectation value.

    Broadcast arguments give a list of results; a shot vector gives a tuple of outputs. Errors
    are carried through the post-processing of transforms, such as `mitigate_with_zne`.

    Args:
        precision: stop once every standard error is this small. The QNode's shots are the cap.
        checkpoint: a file that is updated after each round. If it exists, the run resumes.
        progress: whether to show a progress bar. By default, long runs show one in a terminal
            or a notebook.
    """
    device = povm_device(qnode, "estimate")
    if precision is not None:
        precision = require_number("precision", precision, above=0)

    @wraps(qnode.func)
    def estimating(*args: Any, **kwargs: Any) -> Any:
        if not qnode.shots and "shots" not in kwargs:  # before the inner device warns of it
            _require_exact(device.inner, precision, checkpoint)
        call = read_call(qnode, args, kwargs)
        if not all(tape.shots for tape in call.tapes):  # some transforms drop the shots
            _require_exact(device.inner, precision, checkpoint)
        goal = Goal(precision, checkpoint, call.broadcast, patient=True)
        batch = device.prepare(call.tapes, call.config, goal)
        if precision is not None:
            _tighten(batch, call, precision)
        total = sum(each.shots for each in batch.evaluations)
        with progress_bar(total, progress) as bar:
            for run, _ in batch.runs:
                run.on_round.append(partial(_advance, bar, batch))
            batch.measure()
        return Outputs(call, batch, batch.values).with_results(partial(_judge, batch, precision))

    return estimating


def _require_exact(inner: Any, precision: float | None, checkpoint: PathLike | None) -> None:
    if precision is not None or checkpoint is not None:
        raise ValueError("precision and checkpoint need shots: use qml.set_shots.")
    if default_shots(inner):
        raise ValueError(
            f"{inner.name} samples even without shots, so its value would neither be exact nor "
            "have an error bar. Give shots with qml.set_shots."
        )


def _tighten(batch: Batch, call: Call, precision: float) -> None:
    """Aim each circuit at the precision that the outputs need after post-processing."""
    count = sum(len(each.task.sums) for each in batch.evaluations)
    if count and not batch.passthrough.workloads():
        # Any values serve for linear post-processing. `_judge` sees whether the aim was met.
        gain = Outputs(call, batch, np.linspace(0.9, 0.5, count)).gain()
        batch.aim(precision / gain)


def _judge(batch: Batch, precision: float | None, result: Result) -> Result:
    """Say whether the precision was reached, and warn of what the user must not miss."""
    converged = None if precision is None else result.stderr <= precision
    if precision is not None and not converged:
        caps = [
            each.run.shots
            for each in batch.evaluations
            if result.record in (None, each.record)
            and each.run.shots - each.record.shots < LEAST_UNITS * each.run.timetable.repeats
        ]
        if caps:
            cause = f"The cap of {caps[0]:,} shots came first"
        elif result.calibration_stderr:
            source = (
                "calibration and reference have" if result.correction else "calibration alone has"
            )
            cause = f"The {source} an error of {result.calibration_stderr:.3g}"
        else:
            cause = "The post-processing magnified the errors more than foreseen"
        warn(
            f"{cause}: the standard error is {result.stderr:.3g}, not the precision {precision:g}."
        )
    if not result.reliable:
        warn(UNRELIABLE)
    return replace(result, converged=converged)


def _advance(bar: Any, batch: Batch) -> None:
    rounds = (r for each in batch.evaluations for r in each.run.rounds[each.position])
    bar.update(sum(measured.shots for measured in rounds) - bar.n)
