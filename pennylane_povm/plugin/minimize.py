"""`povm.minimize`: a whole VQE, with nothing to tune."""

from collections.abc import Iterator, Sequence
from typing import Any

import pennylane as qml

from ..core.checks import require_count, require_number, warn
from ..core.files import PathLike
from ..core.progress import progress_bar
from ..core.records.result import UNRELIABLE
from ..core.search.checkpoint import FINAL_FIELDS, Log, open_log, under_way
from ..core.search.minimum import Iterate, Minimum
from ..core.search.search import Search
from ..core.search.stencil import LEAST_SHOTS, Stencil
from .objective import Objective

_FINAL_SHARE = 0.1  # of the cap, kept back for the final energy
_FINAL_ERROR = 0.5  # of the tolerance, so that the 95% interval is about ± the tolerance
_LEAST_FINAL_SHOTS = 2_000  # for a steady error bar, unless the search took fewer


def minimize(
    qnode: qml.QNode,
    x0: Any,
    tolerance: float = 1.6e-3,
    *,
    args: Sequence[Any] = (),
    final_shots: int | None = None,
    checkpoint: PathLike | None = None,
    progress: bool | None = None,
) -> Minimum:
    """Search from `x0` until the energy is likely within `tolerance` of the local minimum.

    The QNode's shots cap the search and the final energy together.

    Args:
        qnode: on a POVM device. It takes the parameters first, and returns one expectation value.
        x0: a number, or an array of any shape.
        args: the QNode's further arguments, which stay fixed.
        final_shots: for the energy at the end. By default enough for an error of half the
            tolerance, but no more than the search took.
        checkpoint: a file that is updated after each step. If it exists, the search resumes, and
            may have another cap and tolerance.
        progress: whether to show a progress bar. By default, long runs show one in a terminal
            or a notebook.
    """
    tolerance = require_number("tolerance", tolerance, above=0)
    objective = Objective(qnode, x0, args)
    cap = _cap(qnode)
    reserved = round(_FINAL_SHARE * cap)
    if final_shots is not None:
        reserved = final_shots = require_count("final_shots", final_shots, objective.circuits)
    log = Log() if checkpoint is None else open_log(checkpoint, objective.identity)
    if log.observations:
        objective.resume(log.spent)
    search = Search(objective.start, tolerance)
    history: list[Iterate] = []
    with progress_bar(cap, progress) as bar:
        for iterate in _iterates(objective, search, log, cap - reserved, checkpoint):
            history.append(iterate)
            bar.set_postfix_str(f"energy {iterate.value:.5g}, excess {iterate.excess:.2g}", False)
            bar.update(iterate.shots - bar.n)

    record, spent = None, history[-1].shots
    if not log.has_final(search.x, (final_shots or 0) - objective.circuits):
        shots = final_shots or min(
            _enough(search), objective.most_shots, spent, max(cap - spent, reserved)
        )
        with under_way(checkpoint, f"final-{len(history)}-{shots}") as path:
            result = objective.estimate(search.x, max(shots // objective.circuits, 1), path)
            log.final = {"x": search.x} | {name: getattr(result, name) for name in FINAL_FIELDS}
            record, log.spent = result.record, dict(objective.spent)
            log.save(checkpoint)
    assert log.final is not None
    found = Minimum(
        x=history[-1].x,
        value=log.final["value"],
        stderr=log.final["stderr"],
        converged=search.converged,
        excess=search.excess,
        flat=search.flat,
        tolerance=tolerance,
        shots=spent,
        final_shots=log.final["shots"],
        calibration_shots=objective.spent["calibration"],
        reference_shots=objective.spent["reference"],
        reliable=log.final["reliable"],
        history=tuple(history),
        record=record,
    )
    if not found.converged:
        warn(found.verdict)
    if not found.reliable:
        warn(UNRELIABLE)
    return found


def _cap(qnode: qml.QNode) -> int:
    if qnode.shots.num_copies != 1:
        raise ValueError(
            "povm.minimize needs one number of shots, which caps the whole search: use "
            f"qml.set_shots. The QNode has {qnode.shots}."
        )
    return qnode.shots.total_shots


def _iterates(
    objective: Objective, search: Search, log: Log, cap: int, checkpoint: PathLike | None
) -> Iterator[Iterate]:
    """Replay the log's steps, and measure more until the search converges or reaches the cap."""
    while True:
        if (index := len(search.observations)) == len(log.observations):
            try:
                if search.converged or not _step(objective, search, log, cap, checkpoint):
                    return
            except BaseException as error:
                if index:
                    error.add_note(f"The search had reached {objective.parameters(search.x)!r}.")
                raise
        seen = log.observations[index]
        search.add(seen)
        x = objective.parameters(search.x)
        yield Iterate(log.totals[index], x, search.excess, seen.value, seen.value_variance**0.5)


def _step(
    objective: Objective, search: Search, log: Log, cap: int, checkpoint: PathLike | None
) -> bool:
    """Measure one step into the log, unless the cap leaves too few shots for one."""
    ansatz = objective.ansatz(search.x)
    left = max(cap - objective.spent["search"], 0) // objective.circuits
    left = min(left, objective.most_shots)
    rules = list(ansatz.rules.values())
    stencil = Stencil(rules, search.allot(rules, left), left, objective.least_shots)
    if (least := LEAST_SHOTS * len(stencil.shots)) > left:
        if log.observations:
            return False
        raise ValueError(
            f"The QNode's shots cap the whole search, and leave it {max(cap, 0):,}, but a single "
            f"step needs {least * objective.circuits:,}. Give it far more: it stops by itself."
        )
    tapes = list(map(ansatz.displaced, stencil.displacements, stencil.shots.tolist()))
    with under_way(checkpoint, f"step-{len(log.totals)}-{stencil.shots.sum()}") as path:
        log.observations.append(stencil.observe(search.x, objective.measure(tapes, path)))
        log.totals.append(objective.spent["search"])
        log.spent, log.final = dict(objective.spent), None
        log.save(checkpoint)
    return True


def _enough(search: Search) -> int:
    needed = search.observations[-1].centre_cost / (_FINAL_ERROR * search.tolerance) ** 2
    return max(int(needed), _LEAST_FINAL_SHOTS)
