"""What a device keeps between evaluations: its sampler, calibration and what it has learned."""

from collections.abc import Callable, Hashable, Mapping, Sequence
from functools import partial
from threading import RLock
from typing import Any

import numpy as np
from pennylane.tape import QuantumScript

from ..backends.pennylane.queuing import unrecorded
from ..core import limits
from ..core.calibration.calibration import Calibration
from ..core.calibration.calibrator import CalibrationPlan, Calibrator
from ..core.checks import warn
from ..core.design.allocation import pool_shots
from ..core.engine.journal import Journal
from ..core.engine.loop import Run
from ..core.engine.memory import Memory, Recollection, choose_planner
from ..core.engine.options import Options
from ..core.engine.sampler import Sampler, Workload
from ..core.estimation.rounds import Round
from ..core.mitigation.origin import Origin
from ..core.mitigation.runs import ProjectedRun
from ..core.povms.povm import POVM
from ..core.records.record import Record
from .checkpoint import attach_checkpoint
from .goal import Goal
from .mitigator import Anchor, Mitigator
from .observables import Conversions
from .preprocessing import Transformed
from .tasks import Task, make_task, place_idle
from .unfinished import Unfinished

_MOST_MEMORIES = 16


class Session:
    """Makes and executes runs. `records` and `job_ids` are those of the latest execution."""

    def __init__(
        self, sampler: Sampler, options: Options, rng: np.random.Generator, wires: Any
    ) -> None:
        self.sampler, self.options, self.rng, self.wires = sampler, options, rng, wires
        self._register = None if wires is None else wires.labels
        self._conversions = Conversions()
        self.lock = RLock()  # threads that share a device take turns
        self.reset()

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "lock"}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state, lock=RLock())

    def reset(self) -> None:
        """Forget what was learned and measured, but not a calibration that the user gave."""
        self._forget(self.sampler.noise_key())
        given = self.calibrator.calibration
        self.sampler.preferred = () if given is None else given.sites
        self.clear_latest()

    def _follow_noise(self) -> None:
        """Forget what was measured under noise that the simulator no longer has."""
        if (noise := self.sampler.noise_key()) != self._noise:
            self._forget(noise)
            if self.calibrator.is_given:
                warn(
                    "The simulator's noise has changed, but the device keeps the calibration that "
                    "it was given, which may no longer fit. Make a new one with povm.calibrate."
                )

    def _forget(self, noise: Hashable) -> None:
        self._noise = noise
        source = self.options.calibration_source(self.sampler.noiseless)
        self.calibrator = Calibrator(source, self.sampler.backend, self.sampler.conditions)
        self._mitigator = Mitigator(self.options)
        self._memories: dict[Hashable, Memory] = {}
        self._unfinished: Unfinished | None = None

    def clear_latest(self) -> None:
        """Start a new execution."""
        self.records: list[Record] = []
        self.job_ids: list[str] = []

    def make_task(self, tape: QuantumScript) -> Task:
        """The checked and placed expectation values of a preprocessed tape."""
        with unrecorded():
            return make_task(tape, self.sampler, self.options, self._register, self._conversions)

    def make_tasks(
        self, tapes: Mapping[int, QuantumScript], preprocess: Callable[[QuantumScript], Transformed]
    ) -> tuple[dict[int, Task], dict[int, Anchor]]:
        """Each tape's task, aimed at its mitigated values, and its reference if it needs one."""
        self._follow_noise()
        made = self._make_tasks(tapes, preprocess)
        return self._make_tasks(tapes, preprocess) if self.sampler.recompile() else made

    def _make_tasks(
        self, tapes: Mapping[int, QuantumScript], preprocess: Callable[[QuantumScript], Transformed]
    ) -> tuple[dict[int, Task], dict[int, Anchor]]:
        tasks = {index: self.make_task(tape) for index, tape in tapes.items()}
        if not self.options.mitigation:
            return tasks, {}

        def prepare(tape: QuantumScript) -> tuple[QuantumScript, Task]:
            [ready], _ = preprocess(tape)
            return ready, self.make_task(ready)

        mitigator = self._mitigator
        with unrecorded():
            for task in tasks.values():
                mitigator.observe(task.circuit)
            tasks = {i: mitigator.projected(task, tapes[i]) for i, task in tasks.items()}
            anchors = {i: mitigator.anchor(task, tapes[i], prepare) for i, task in tasks.items()}
        return tasks, {index: anchor for index, anchor in anchors.items() if anchor}

    def make_run(
        self,
        tasks: Sequence[Task],
        shots: Sequence[int],
        weights: Sequence[float | None],
        goal: Goal,
    ) -> Run:
        """A checked run of tasks with equal `batch_key`. Those with weights pool their shots."""
        outcomes = sum(shots) * len(tasks[0].wires)
        limits.require(outcomes, limits.OUTCOMES, "shots × wires × circuits", "Use fewer shots.")
        memory, repeats = self._memory(tasks[0]), self.options.shots_per_setting
        circuits = [task.circuit for task in tasks]
        cold = goal.saves_rounds  # a resumed run could not recall the same
        recalled = [Recollection()] * len(tasks) if cold else memory.recall(circuits)
        is_step = goal.one_round or None not in weights
        kind: Callable[..., Run] = Run
        if (own := tasks[0].mitigation).ratios:
            kind = partial(
                ProjectedRun,
                ratios=own.ratios,
                further=own.further,
                must_be_defined=not own.weighted,
            )
        return kind(
            self.sampler,
            self.calibrator,
            memory.planner,
            None if goal.one_round else self.options.adaptation,
            self.options.duals,
            [task.placed for task in tasks],
            recalled,
            tasks[0].sums,
            pool_shots(shots, weights, [past.cost for past in recalled]),
            None if repeats == "auto" else int(repeats),
            goal.precision,
            goal.patient,
            # Circuits that share a POVM recall another state's rounds, which would mislead.
            borrows=is_step and not memory.planner.shares_povm(len(tasks)),
        )

    def execute(
        self,
        run: Run,
        tasks: Sequence[Task],
        origins: Sequence[Origin],
        goal: Goal,
        charge: Callable[[Workload, int], None],
    ) -> list[Record]:
        """Measure, and return each task's record. A failure leaves the data within reach.

        `charge` is told the work done and its calibration shots, even after a failure.
        """
        run.entropy = int(self.rng.integers(2**63))
        if (checkpoint := goal.checkpoint) is not None:
            attach_checkpoint(run, tasks, origins[0], checkpoint, goal.saves_rounds)
        elif self._unfinished is not None:
            self._unfinished.resume(run, tasks)
        self._unfinished = None  # any other run may change the calibration that it relies on
        restored = run.calibration_shots
        try:
            run.execute()
        except BaseException as error:
            if (finished := max(map(len, run.rounds))) or run.journal.jobs:
                jobs = ", ".join(run.journal.ids) or "none"
                error.add_note(
                    f"The POVM device's `records` keep {finished} finished rounds, and "
                    f"its `job_ids` the jobs that were sent: {jobs}."
                )
            if checkpoint is None and (unfinished := Unfinished.of(run, tasks)):
                self._unfinished = unfinished
                error.add_note("Repeat the call next, and it uses the jobs that have finished.")
            raise
        finally:
            records = [
                self.make_record(task, rounds, origin)
                for task, rounds, origin in zip(tasks, run.rounds, origins, strict=True)
                if rounds
            ]
            self.records += records
            self.job_ids += run.journal.ids
            charge(run.workload, run.calibration_shots - restored)
        costs = [r.shots * run.statistics(i)[-1].variance.sum() for i, r in enumerate(records)]
        self._memory(tasks[0]).remember([task.circuit for task in tasks], run.rounds, costs)
        return records

    def make_record(self, task: Task, rounds: Sequence[Round], origin: Origin) -> Record:
        """The record of a task's rounds."""
        place = self.sampler.backend, self.sampler.conditions
        return Record(task.wires, rounds, self.options.duals, *place, origin, self._register)

    def calibrate(
        self, plan: CalibrationPlan, tape: QuantumScript | None, qubits: Sequence[Hashable] | None
    ) -> tuple[Calibration, Workload]:
        """A calibration on its own, which the session does not adopt, and what it cost."""
        if tape is None:
            placed, families = place_idle(self.sampler, self.options, self._register, qubits)
        else:
            task = self.make_task(tape)
            placed, families = task.placed, task.families
        calibrator = Calibrator(plan, self.sampler.backend, self.sampler.conditions)
        journal = Journal()
        stages = POVM.starting(families).stages
        with self.lock:
            probes = calibrator.probes(placed, stages, plan.shots or 0, 1.0, 0, self.rng)
            requests = [probe.request for probe in probes]
            self.clear_latest()
            try:
                outcomes = self.sampler.run(requests, self.rng, journal)
            finally:
                self.job_ids += journal.ids
        for finding in calibrator.absorb(probes, outcomes):
            warn(finding)
        assert calibrator.calibration is not None
        return calibrator.calibration, self.sampler.workload(requests)

    def _memory(self, task: Task) -> Memory:
        memory = self._memories.pop(task.batch_key, None)
        if memory is None:
            options, start = self.options, POVM.starting(task.families)
            may_move = not self.calibrator.is_given or self.calibrator.has_model(task.placed.sites)
            memory = Memory(
                choose_planner(
                    start,
                    task.targets,
                    options.adaptation,
                    options.duals,
                    options.circuits,
                    may_move,
                )
            )
        self._memories[task.batch_key] = memory
        if len(self._memories) > _MOST_MEMORIES:
            del self._memories[next(iter(self._memories))]
        return memory
