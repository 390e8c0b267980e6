"""Problems made ready for one backend: checked and placed, without a shot being spent."""

import time
from collections.abc import Hashable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

from .. import limits
from ..cache import Cache
from ..calibration.options import CalibrationPlan
from ..estimation.estimator import Estimator
from ..estimation.rounds import Round
from ..files import digest
from ..mitigation.mitigator import Mitigator
from ..mitigation.options import Mitigation
from ..mitigation.projected import Projected, Unnormalised
from ..mitigation.proof import SymmetryProof
from ..mitigation.reference import KnownState, Reference, require_few
from ..mitigation.sector import Sector
from ..paulis.circuit import Circuit, generic_angles
from ..povms.choice import MIXED, ancillas_for, families_for
from ..povms.family import Family
from ..povms.request import Placed
from ..records.record import Record
from .options import Options
from .problem import Problem
from .sampler import Sampler, TooFewAncillasError

_MOST_REFERENCES = 64
_OUTGROWN = 2  # an evaluation with so many times its reference's shots gets a new one


@dataclass(eq=False)
class ReferenceCircuit:
    """A circuit whose state is known, and its latest measurement."""

    circuit: Circuit
    placed: Placed
    state: KnownState
    latest: Reference | None = None

    def serves(self, task: "Task", plan: CalibrationPlan | None) -> bool:
        """Whether the measurement is good enough, and no older than a calibration may be."""
        plan, schedule = plan or CalibrationPlan(), task.problem.schedule
        if (latest := self.latest) is None or plan.interleave:
            return False
        if time.time() - latest.rounds[0].time >= plan.max_age:
            return False
        if schedule.precision is None:
            return schedule.shots < _OUTGROWN * latest.shots
        errors = latest.correction(task.estimator, None).stderr
        return latest.shots >= schedule.shots or errors.max() <= schedule.precision


@dataclass(frozen=True, eq=False)
class Task:
    """A problem on its backend.

    Attributes:
        index: the problem's place in the call.
        estimator: of the values before any reference corrects them.
        keeps_sector: False if the circuit may leave the sector, so that shift rules do not hold.
        reference: the one that corrects it.
        reference_for: the one that it measures, on behalf of the problem at `index`.
    """

    index: int
    problem: Problem
    setup: "Setup"
    families: tuple[Family, ...]
    placed: Placed
    estimator: Estimator
    proof: SymmetryProof
    sector: Sector | None = None
    keeps_sector: bool = True
    reference: ReferenceCircuit | None = None
    reference_for: ReferenceCircuit | None = None

    @property
    def question(self) -> Hashable:
        """Equal for tasks that can share their designs and their jobs."""
        return self.problem.circuit.wires, self.families, self.placed.sites, self.estimator.key

    @cached_property
    def identity(self) -> dict[str, Any]:
        """What must stay as it is for earlier shots to belong to this task, by name, as JSON."""
        problem, options, sampler = self.problem, self.setup.options, self.setup.sampler
        return {
            "circuit": problem.circuit.digest,
            "observables": problem.sums.fingerprint.hex(),
            "backend": sampler.backend,
            "sampler options": dict(sampler.conditions or {}),
            "shots": problem.schedule.shots,
            "precision": problem.schedule.precision,
            "family": digest([family.start.round(9).tolist() for family in self.families]),
            "adapt": (adapt := options.adaptation) and [adapt.first_round, adapt.growth],
            "duals": options.duals,
            "circuits": options.circuits,
            "symmetries": self.sector.fingerprint if self.sector else None,
            "calibrate": options.calibration_source(sampler.noiseless) is not None,
        }

    def record(self, rounds: Sequence[Round]) -> Record:
        """The record of these rounds of it."""
        setup, reference = self.setup, self.reference.latest if self.reference else None
        data = self.problem.circuit.wires, tuple(rounds), setup.options.duals
        place = setup.sampler.backend, setup.sampler.conditions
        return Record(*data, *place, self.proof, reference, setup.register or ())

    def of_reference(self) -> "Task":
        """The task that measures its reference."""
        assert self.reference is not None
        own = self.reference
        problem = replace(self.problem, circuit=own.circuit)
        return replace(self, problem=problem, placed=own.placed, reference=None, reference_for=own)


def identity_of(tasks: Sequence[Task]) -> dict[str, Any]:
    """The identity of several tasks together."""
    return {name: [task.identity[name] for task in tasks] for name in tasks[0].identity}


class Setup:
    """A backend with its options. It makes tasks, and keeps the references that they share.

    Attributes:
        register: all the wires of the device, if it has a fixed set.
    """

    def __init__(self, sampler: Sampler, options: Options, register: Sequence[Hashable] | None):
        self.sampler, self.options, self.register = sampler, options, register
        self._mitigators = Cache[Mitigator](_MOST_REFERENCES)
        self._references = Cache[ReferenceCircuit](_MOST_REFERENCES)

    def __reduce__(self) -> tuple[Any, ...]:
        return Setup, (self.sampler, self.options, self.register)

    def tasks(self, problems: Sequence[Problem]) -> list[Task]:
        """A task for each problem. Whatever is wrong with one is raised here."""
        tasks = self._tasks(problems)
        return self._tasks(problems) if self.sampler.recompile() else tasks

    def place(self, circuit: Circuit) -> tuple[tuple[Family, ...], Placed]:
        """The family of each wire, and the circuit in the sampler's form."""
        wires, native, option = circuit.wires, circuit.native, self.options.family
        limits.require(len(wires), limits.WIRES, "wires", "Measure fewer.")
        families = families_for(option, wires, self.register or wires)
        try:
            placed = self.sampler.place(native, wires, ancillas_for(families, wires))
        except TooFewAncillasError as shortage:
            if option != MIXED:
                raise
            served = {wire: "dilation" for wire in wires if wire not in shortage.wires}
            families = families_for(served, wires, wires)
            placed = self.sampler.place(native, wires, ancillas_for(families, wires))
        return tuple(families), placed

    def _tasks(self, problems: Sequence[Problem]) -> list[Task]:
        by_circuit = {problem.circuit: problem for problem in problems}  # copies share theirs
        places = {circuit: self.place(circuit) for circuit in by_circuit}
        for circuit, problem in by_circuit.items():
            if problem.mitigation:
                self._mitigator(problem.mitigation).observe(circuit)
        tasks = [self._task(i, own, *places[own.circuit]) for i, own in enumerate(problems)]
        return list(map(self._with_reference, tasks))

    def _task(
        self, index: int, problem: Problem, families: tuple[Family, ...], placed: Placed
    ) -> Task:
        mitigator, circuit = self._mitigator(problem.mitigation), problem.circuit
        proof = mitigator.proof(circuit)
        plain = Estimator(problem.sums, self.options.duals, problem.targets)
        keeps_sector = mitigator.keeps_sector(circuit, proof)
        estimator, sector = mitigator.projected(plain, proof, circuit.wires), None
        if isinstance(estimator, Projected):
            sector = estimator.projection.sector
            estimator = estimator if problem.is_normalised else Unnormalised(estimator)
        return Task(index, problem, self, families, placed, estimator, proof, sector, keeps_sector)

    def _with_reference(self, task: Task) -> Task:
        problem = task.problem
        # A constant cancels in the shift rules that values without their norm are for.
        if not problem.mitigation.has_reference or isinstance(task.estimator, Unnormalised):
            return task
        mitigator = self._mitigator(problem.mitigation)
        circuit, state = mitigator.reference(problem.circuit)

        def make() -> ReferenceCircuit:
            require_few(problem.sums)
            task.estimator.exact(state.means)
            # Show the compiler every angle that may vary, so that later calls keep these gates.
            self.place(circuit.at(generic_angles(mitigator.observe(problem.circuit))))
            placed = self.place(circuit)[1]
            if circuit.outline != problem.circuit.outline or placed.sites != task.placed.sites:
                raise ValueError(
                    "No reference is known for this circuit: at the reference's angles it "
                    "decomposes into other gates, whose noise says little of the circuit's own."
                )
            return ReferenceCircuit(circuit, placed, state)

        reference = self._references.get((state, task.question, task.placed.variant), make)
        schedule = problem.schedule.beside_reference()
        return replace(task, problem=replace(problem, schedule=schedule), reference=reference)

    def _mitigator(self, mitigation: Mitigation) -> Mitigator:
        return self._mitigators.get(mitigation, lambda: Mitigator(mitigation))
