"""The loop of a search: measure a step, move, and measure the energy at the end."""

from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from typing import Any, Protocol

import numpy as np

from .. import limits
from ..checks import require_count, warn
from ..engine.checkpoint import Checkpoint
from ..engine.session import Session
from ..engine.store import Store
from ..engine.tasks import Task, identity_of
from ..files import PathLike, reading
from ..progress import progress_bar
from ..records.result import UNRELIABLE, Result
from .log import FINAL_FIELDS, Log
from .minimum import Iterate, Minimum
from .rules import Rule
from .search import Search
from .stencil import LEAST_SHOTS, Energies, Stencil

_FINAL_SHARE = 0.1  # of the cap, kept back for the final energy
_FINAL_ERROR = 0.5  # of the tolerance, so that the 95% interval is about ± the tolerance
_LEAST_FINAL_SHOTS = 2_000  # for a steady error bar, unless the search took fewer
_LEAST_PROJECTED_SHOTS = 128  # a ratio needs its denominator, and these give it to about 0.1

# The energies at displacements from a point, each with its shots, and the further shots by kind.
Measure = Callable[[Stencil, Store | None], tuple[Energies, dict[str, int]]]


class Objective(Protocol):
    """What a front provides: the energy as a function of the parameters that move a gate.

    Attributes:
        x0: all the parameters as the user gave them, and `start` those that move a gate.
        tasks: the circuits of one energy, at a point where no two parameters are alike.
    """

    session: Session
    x0: np.ndarray
    start: np.ndarray
    tasks: Sequence[Task]

    def parameters(self, x: np.ndarray) -> Any:
        """All the parameters, in the user's form."""

    def near(self, x: np.ndarray) -> tuple[list[Rule], Measure]:
        """How the energy depends on each parameter near `x`, and how to measure it there."""

    def estimate(self, x: np.ndarray, shots: int, store: Store | None) -> Result:
        """The energy at `x`, from so many shots for each circuit."""


class Descent:
    """One search, which goes on from its checkpoint if that exists."""

    def __init__(self, objective: Objective, tolerance: float, checkpoint: PathLike | None) -> None:
        self._objective, self._circuits = objective, len(tasks := objective.tasks)
        if not all(task.keeps_sector for task in tasks):
            raise ValueError(
                "The circuit does not provably keep the symmetries, so the projected energy has no "
                'known form in its parameters. Use symmetries="auto", or qml.grad.'
            )
        self._least_shots = _LEAST_PROJECTED_SHOTS if any(t.sector for t in tasks) else LEAST_SHOTS
        self._most_shots = limits.OUTCOMES // sum(len(task.placed.sites) for task in tasks)
        self._search, self._log = Search(objective.start, tolerance), Log()
        self._store = None if checkpoint is None else Checkpoint(checkpoint)
        if self._store is not None:
            self._store.require(_identity(objective), tasks)
            with reading(self._store.path, "search's checkpoint"):
                self._log = Log.from_json(self._store.notes or self._log.to_json())
        if self._log.observations:  # the session may have the earlier seed, but not its state
            objective.session.branch(sum(self._log.spent.values()))

    def run(self, cap: int, final_shots: int | None, progress: bool | None) -> Minimum:
        """Search within `cap` shots, of which `final_shots` are for the energy at the end."""
        search, log, reserved = self._search, self._log, round(_FINAL_SHARE * cap)
        if final_shots is not None:
            reserved = final_shots = require_count("final_shots", final_shots, self._circuits)
        history: list[Iterate] = []
        with progress_bar(cap, progress) as bar:
            for iterate in self._iterates(cap - reserved):
                history.append(iterate)
                bar.set_postfix_str(
                    f"energy {iterate.value:.5g}, excess {iterate.excess:.2g}", False
                )
                bar.update(iterate.shots - bar.n)

        record, spent = None, history[-1].shots
        if not log.has_final(search.x, (final_shots or 0) - self._circuits):
            needed = search.observations[-1].centre_cost / (_FINAL_ERROR * search.tolerance) ** 2
            enough = max(int(needed), _LEAST_FINAL_SHOTS)
            shots = final_shots or min(enough, self._most_shots, spent, max(cap - spent, reserved))
            result = self._objective.estimate(
                search.x, max(shots // self._circuits, 1), self._store
            )
            log.final = {"x": search.x} | {name: getattr(result, name) for name in FINAL_FIELDS}
            record = result.record
            self._save(calibration=result.calibration_shots, reference=result.reference_shots)
        assert log.final is not None
        found = Minimum(
            x=history[-1].x,
            value=log.final["value"],
            stderr=log.final["stderr"],
            converged=search.converged,
            excess=search.excess,
            flat=search.flat,
            tolerance=search.tolerance,
            shots=spent,
            final_shots=log.final["shots"],
            calibration_shots=log.spent.get("calibration", 0),
            reference_shots=log.spent.get("reference", 0),
            reliable=log.final["reliable"],
            history=tuple(history),
            record=record,
        )
        if not found.converged:
            warn(found.verdict)
        if not found.reliable:
            warn(UNRELIABLE)
        return found

    def _iterates(self, cap: int) -> Iterator[Iterate]:
        """Replay the log's steps, and measure more until convergence or the cap."""
        search, log, parameters = self._search, self._log, self._objective.parameters
        while True:
            if (index := len(search.observations)) == len(log.observations):
                try:
                    if search.converged or not self._step(cap):
                        return
                except BaseException as error:
                    if index:
                        error.add_note(f"The search had reached {parameters(search.x)!r}.")
                    raise
            search.add(seen := log.observations[index])
            x = parameters(search.x)
            yield Iterate(log.totals[index], x, search.excess, seen.value, seen.value_variance**0.5)

    def _step(self, cap: int) -> bool:
        """Measure one step into the log, unless the cap leaves too few shots for one."""
        search, log, spent = self._search, self._log, self._log.spent.get("search", 0)
        rules, measure = self._objective.near(search.x)
        left = min(max(cap - spent, 0) // self._circuits, self._most_shots)
        stencil = Stencil(rules, search.allot(rules, left), left, self._least_shots)
        if (least := LEAST_SHOTS * len(stencil.shots)) > left:
            if log.observations:
                return False
            raise ValueError(
                f"The QNode's shots cap the whole search, and leave it {max(cap, 0):,}, but a "
                f"single step needs {least * self._circuits:,}. Give it far more: it stops by "
                "itself."
            )
        energies, further = measure(stencil, self._store)
        shots = int(stencil.shots.sum()) * self._circuits
        log.observations.append(stencil.observe(search.x, energies))
        log.totals.append(spent + shots)
        log.final = None
        self._save(
            search=shots,
            calibration=further["calibration_shots"],
            reference=further["reference_shots"],
        )
        return True

    def _save(self, **shots: int) -> None:
        self._log.spent = dict(Counter(self._log.spent) + Counter(shots))
        if self._store is not None:
            self._store.finish(self._log.to_json())


def _identity(objective: Objective) -> dict[str, Any]:
    """That of its tasks, but a search may resume with other shots."""
    identity = identity_of(objective.tasks)
    del identity["shots"], identity["precision"]
    reference = np.asarray(objective.tasks[0].problem.mitigation.reference).tolist()
    return {"x0": objective.x0.tolist(), **identity, "reference": reference}
