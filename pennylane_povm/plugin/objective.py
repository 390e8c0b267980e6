"""A QNode as a function of a flat vector, measured at many points in one job."""

import copy
from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pennylane as qml
from pennylane.tape import QuantumScript

from ..core import limits
from ..core.estimation.propagation import propagate
from ..core.estimation.statistics import Statistics
from ..core.files import PathLike
from ..core.records.result import Result
from ..core.search.stencil import LEAST_SHOTS, Energies
from .ansatz import Ansatz
from .batch import Batch
from .evaluation import further_shots
from .goal import Goal
from .measurement import nest, observable_of
from .outputs import Outputs
from .qnodes import Call, povm_device, read_tape
from .vanishing import without_vanishing

_NUDGE = 0.1  # of a parameter that starts where it moves no gate, as x does in x² at 0
_LEAST_PROJECTED_SHOTS = 128  # a ratio needs its denominator, and these give it to about 0.1
_DIFFERENCE = 1e-4  # relative, to differentiate post-processing in double precision


class Objective:
    """The energy as a function of the parameters that move a gate.

    Attributes:
        start: those parameters, at first.
        circuits: how many the QNode's transforms make of one.
        least_shots: of one point, if the cap allows.
        most_shots: of all the points of one execution.
        identity: the parts that make it this function and no other.
        spent: the "search", "calibration" and "reference" shots so far.
    """

    def __init__(self, qnode: qml.QNode, x0: Any, args: Sequence[Any]) -> None:
        self._device, self._qnode = povm_device(qnode, "minimize"), copy.copy(qnode)
        self._like, self._args, self._all = x0, args, _as_numbers(x0)
        self.spent: Counter[str] = Counter()
        self._free = list(range(self._all.size))
        flat = self._all.ravel()
        ansatz = Ansatz(self._construct, flat)
        if idle := [index for index in self._free if index not in ansatz.rules]:
            nudged = flat + _NUDGE * np.isin(self._free, idle)
            self._free = list(Ansatz(self._construct, nudged).rules)
            flat = nudged
        if not self._free:
            raise ValueError("No gate of the circuit depends on the parameters x0.")
        self.start = flat[self._free]
        # Away from the start, where many angles are 0 whichever parameter they belong to.
        call = self._read(self._construct(self.start + _NUDGE * np.sin(1 + np.cumsum(self._free))))
        self.circuits, self.identity = len(call.tapes), self._identify(call)

    def ansatz(self, x: np.ndarray) -> Ansatz:
        """The circuit near `x`, measuring only the terms that it may give a value."""
        ansatz = Ansatz(self._construct, x)
        if len(ansatz.rules) < len(x):
            raise ValueError(f"Some parameters no longer move any gate at {self.parameters(x)}.")
        if self._may_drop_terms:
            call = self._read(ansatz.anywhere())
            task = self._device.prepare(call.tapes, call.config).tasks[0]
            if (kept := without_vanishing(task)) is not None:
                ansatz.measure_instead(kept)
        return ansatz

    def parameters(self, x: np.ndarray) -> Any:
        """All the parameters, as an array of the shape and library of `x0`."""
        full = self._all.copy()
        full.flat[self._free] = x
        if qml.math.get_interface(self._like) == "numpy":
            return full[()]
        return qml.math.convert_like(full, self._like)

    def measure(self, tapes: Sequence[QuantumScript], checkpoint: PathLike | None) -> Energies:
        """The energies of these circuits, in one round."""
        calls = list(map(self._read, tapes))
        batch = self._execute(calls, Goal(checkpoint=checkpoint, one_round=True))
        self.spent["search"] += sum(each.shots for each in batch.evaluations)
        energies = _energies(calls, batch)
        sources = {s: len(shift) for each in energies for s, shift in each.shifts.items()}
        shifts = [
            np.hstack([each.shifts.get(source, np.zeros((size, 1))) for each in energies])
            for source, size in sources.items()
        ]
        return Energies(
            np.concatenate([each.value for each in energies]),
            np.concatenate([each.variance for each in energies]),
            np.vstack([np.zeros((0, len(tapes))), *shifts]),
        )

    def estimate(self, x: np.ndarray, shots: int, checkpoint: PathLike | None) -> Result:
        """The energy at `x`, as `povm.estimate` would give it."""
        call = self._read(self._construct(x, shots))
        batch = self._execute([call], Goal(checkpoint=checkpoint if self.circuits == 1 else None))
        [result], _ = qml.pytrees.flatten(Outputs(call, batch, batch.values).with_results(_as_is))
        return result

    def resume(self, spent: Mapping[str, int]) -> None:
        """Go on from an earlier run, whose seed the device may have, but not its random numbers."""
        self.spent.update(spent)
        self._device.mix_into_seed(self.spent.total())

    def _identify(self, call: Call) -> dict[str, object]:
        """Check one call as the device will, and list the parts that make it what it is."""
        batch, sampler = self._device.prepare(call.tapes, call.config), self._device.sampler
        tasks = batch.tasks.values()
        _output(call, np.linspace(0.9, 0.5, sum(len(task.sums) for task in tasks)))
        if any(task.mitigation.breaks_symmetry for task in tasks):
            raise ValueError(
                "The circuit does not provably keep the symmetries, so the projected energy has no "
                'known form in its parameters. Use symmetries="auto", or qml.grad.'
            )
        # A transform may change the gates that the proof is about, and a projection chooses its
        # sector by the observable, which must then stay whole.
        transformed = self._qnode.compile_pipeline or hasattr(self._device, "transform")
        self._may_drop_terms = not (transformed or batch.mitigates)
        projects = any(task.mitigation.ratios for task in tasks)
        self.least_shots = _LEAST_PROJECTED_SHOTS if projects else LEAST_SHOTS
        self.most_shots = limits.OUTCOMES // sum(len(task.wires) for task in tasks)
        circuits = [task.circuit for task in tasks]
        return {
            "x0": self._all.tolist(),
            "circuit": [
                (c.former_description()[1], (c.parameters.round(6) + 0).tolist()) for c in circuits
            ],
            "observable": [(task.wires, task.sums.fingerprint) for task in tasks],
            "backend": (sampler.backend, dict(sampler.conditions or {})),
            "mitigation": batch.mitigates,
        }

    def _construct(self, x: np.ndarray, shots: int = 1) -> QuantumScript:
        tape = self._qnode.construct((self.parameters(x), *self._args), {})
        return QuantumScript(tape.operations, tape.measurements, shots)  # `copy` is slow on sums

    def _read(self, tape: QuantumScript) -> Call:
        call = read_tape(self._qnode, tape)
        for made in call.tapes:
            if made.shots != tape.shots or any(observable_of(m) is None for m in made.measurements):
                raise ValueError(
                    "povm.minimize needs transforms that keep the shots and measure expectation "
                    f"values, but they made {made.measurements} with {made.shots}."
                )
        return call

    def _execute(self, calls: Sequence[Call], goal: Goal) -> Batch:
        tapes = [tape for call in calls for tape in call.tapes]
        batch = self._device.prepare(tapes, calls[0].config, goal)
        batch.measure()
        for name, shots in further_shots(batch.evaluations).items():
            self.spent[name.removesuffix("_shots")] += shots
        return batch


def _as_numbers(x0: Any) -> np.ndarray:
    try:
        numbers = np.array(qml.math.unwrap([x0])[0])
    except (ValueError, TypeError):
        numbers = np.array(None)
    if numbers.dtype.kind not in "fiu" or not numbers.size or not np.isfinite(numbers).all():
        raise ValueError(f"x0 must be a finite real number, or an array of them, got {x0!r}.")
    return numbers.astype(float)


def _as_is(result: Result) -> Result:
    return result


def _energies(calls: Sequence[Call], batch: Batch) -> list[Statistics]:
    """Each call's output, with the errors of its circuits carried through its post-processing."""
    energies, first = [], 0
    for call in calls:
        parts = [each.with_covariance() for each in batch.evaluations[first:][: len(call.tapes)]]
        values, first = np.concatenate([part.value for part in parts]), first + len(parts)
        energy, step = _output(call, values), _DIFFERENCE * max(np.abs(values).max(), 1)
        changes = [_output(call, values + step * unit) - energy for unit in np.eye(len(values))]
        energies.append(replace(propagate(parts, np.array(changes).T / step), value=energy))
    return energies


def _output(call: Call, values: np.ndarray) -> np.ndarray:
    stream = iter(values)
    output = call.postprocess(tuple(nest(tape, stream, None, None) for tape in call.tapes))
    leaves = [np.ravel(leaf) for leaf in qml.math.unwrap(qml.pytrees.flatten(output)[0])]
    if len(leaves) != 1 or leaves[0].size != 1:
        raise ValueError(f"povm.minimize needs one energy, but the QNode returns {output}.")
    return leaves[0]
