"""`povm.estimate`: a QNode's expectation values with their errors and data."""

import sys
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import wraps
from typing import Any

import pennylane as qml

from ..adaptation.loop import Run
from ..adaptation.schedule import LEAST_SETTINGS
from ..checks import require_number, warn
from ..files import PathLike
from ..records.record import to_results
from ..records.result import UNRELIABLE, Result
from .device import POVMDevice
from .measurement import interleave, observable_of
from .qnodes import Call, povm_device, read_call
from .tasks import Task

_QUIET_SECONDS = 2.0


def estimate(
    qnode: qml.QNode,
    *,
    precision: float | None = None,
    checkpoint: PathLike | None = None,
    progress: bool | None = None,
) -> Callable[..., Any]:
    """A function like the QNode that returns a `Result` in place of each expectation value.

    Broadcast arguments give a list of results; a shot vector gives a tuple of outputs.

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
        call = read_call(qnode, args, kwargs)
        shots = call.tapes[0].shots
        if not shots and (precision is not None or checkpoint is not None):
            raise ValueError("precision and checkpoint need shots: use qml.set_shots.")
        if checkpoint is not None and (call.broadcast or shots.has_partitioned_shots):
            raise ValueError("A checkpoint holds one circuit: no broadcasting or shot vectors.")

        # Each entry of a broadcast gets a run of its own, free to adapt and to stop.
        tasks = [device._task(tape) for tape in call.tapes] if shots else []
        options: dict[str, Any] = {"precision": precision, "cold": checkpoint is not None}
        runs = [[device._session.make_run([task], n, **options) for task in tasks] for n in shots]
        device._start_execution()
        others = device._pass_through(call.tapes)
        if not shots:
            return _shape(call, [[]] * len(call.tapes), others, None)
        outputs = []
        for copy, row in enumerate(runs):
            pairs = zip(row, tasks, strict=True)
            results = [_run(device, run, task, checkpoint, progress) for run, task in pairs]
            outputs.append(_shape(call, results, others, copy))
        return tuple(outputs) if shots.has_partitioned_shots else outputs[0]

    return estimating


def _run(
    device: POVMDevice, run: Run, task: Task, checkpoint: PathLike | None, progress: bool | None
) -> list[Result]:
    with _progress_bar(run.shots, progress) as bar:
        run.on_round.append(lambda: bar.update(sum(r.shots for r in run.rounds[0]) - bar.n))
        [record] = device._session.execute(run, [task], device.tracker, checkpoint)
        results = to_results(record, task.observables, run.statistics())
    return [_judge(result, run) for result in results]


def _judge(result: Result, run: Run) -> Result:
    """Add what only the run knows, and warn of what the user must not miss."""
    converged = None if run.precision is None else result.stderr <= run.precision
    if converged is False:
        if run.shots - result.shots < LEAST_SETTINGS * run.repeats:
            cause = f"The cap of {run.shots:,} shots came first"
        else:
            cause = f"The calibration alone has an error of {result.calibration_stderr:.3g}"
        miss = f"the standard error is {result.stderr:.3g}, not the precision {run.precision:g}"
        warn(f"{cause}: {miss}.")
    if not result.reliable:
        warn(UNRELIABLE)
    return replace(result, calibration_shots=run.calibration_shots, converged=converged)


def _progress_bar(shots: int, progress: bool | None) -> Any:
    from tqdm.auto import tqdm  # slow to import

    watched = "ipykernel" in sys.modules or (sys.stderr is not None and sys.stderr.isatty())
    shown = watched if progress is None else progress
    delay = 0 if progress else _QUIET_SECONDS
    return tqdm(
        total=shots, unit="shot", unit_scale=True, leave=False, delay=delay, disable=not shown
    )


def _shape(
    call: Call, results: Sequence[Sequence[Result]], others: dict[int, Any], copy: int | None
) -> Any:
    """One shot copy's output, from each tape's results and the inner device's; None if exact."""
    rows = []
    for index, tape in enumerate(call.tapes):
        row = interleave(tape, results[index], others.get(index), copy or 0)
        if copy is None:
            observables = map(observable_of, tape.measurements)
            pairs = zip(row, observables, strict=True)
            row = tuple(v if o is None else Result(float(v), 0.0, observable=o) for v, o in pairs)
        rows.append(row)
    return call.shaped(
        [list(column) for column in zip(*rows, strict=True)] if call.broadcast else rows[0]
    )
