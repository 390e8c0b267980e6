"""A QNode as a function of a flat vector, measured at many points in one job."""

import copy
from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from itertools import islice
from typing import Any

import numpy as np
import pennylane as qml
from pennylane.tape import QuantumScript

from ..core.engine.outcome import further_shots
from ..core.engine.schedule import OneRound
from ..core.engine.store import Store
from ..core.engine.tasks import Task
from ..core.estimation.propagation import differences, propagate
from ..core.estimation.statistics import Statistics
from ..core.records.result import Result
from ..core.search.descent import Measure
from ..core.search.rules import Rule
from ..core.search.stencil import Energies, Stencil
from .ansatz import Ansatz
from .batch import TapeResults
from .measurement import observable_of
from .outputs import Outputs
from .qnodes import Call, povm_device, read_tape
from .vanishing import without_vanishing

_NUDGE = 0.1  # of a parameter that starts where it moves no gate, as x does in x² at 0
_DIFFERENCE = 1e-4  # relative, to differentiate post-processing in double precision


class QNodeObjective:
    """A search's `Objective`, from a QNode that takes the parameters first."""

    def __init__(self, qnode: qml.QNode, x0: Any, args: Sequence[Any]) -> None:
        self._device, self._qnode = povm_device(qnode, "minimize"), copy.copy(qnode)
        self._like, self._args, self.x0 = x0, args, _as_numbers(x0)
        self.session = self._device.engine
        self._free = list(range(self.x0.size))
        flat = self.x0.ravel()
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
        self.tasks: Sequence[Task] = self._prepare(call)
        _output(call, np.linspace(0.9, 0.5, sum(len(task.problem.sums) for task in self.tasks)))
        # A transform may change the gates that the proof is about, and a projection chooses its
        # sector by the observable, which must then stay whole.
        transformed = self._qnode.compile_pipeline or hasattr(self._device, "transform")
        self._may_drop_terms = not (transformed or self.session.options.mitigation)

    def near(self, x: np.ndarray) -> tuple[list[Rule], Measure]:
        """The rules near `x`, and a measurement of only the terms that may have a value."""
        ansatz = Ansatz(self._construct, x)
        if len(ansatz.rules) < len(x):
            raise ValueError(f"Some parameters no longer move any gate at {self.parameters(x)}.")
        if self._may_drop_terms:
            [task] = self._prepare(self._read(ansatz.anywhere()))
            if (kept := without_vanishing(task)) is not None:
                ansatz.measure_instead(kept)
        return list(ansatz.rules.values()), partial(self._measure, ansatz)

    def parameters(self, x: np.ndarray) -> Any:
        """All the parameters, as an array of the shape and library of `x0`."""
        full = self.x0.copy()
        full.flat[self._free] = x
        if qml.math.get_interface(self._like) == "numpy":
            return full[()]
        return qml.math.convert_like(full, self._like)

    def estimate(self, x: np.ndarray, shots: int, store: Store | None) -> Result:
        """The energy at `x`, as `povm.estimate` would give it."""
        call = self._read(self._construct(x, shots))
        answers = self._device.batch(call.tapes, call.config).measure(store)
        outputs = Outputs(call, answers, answers.values).with_results(lambda result: result)
        return qml.pytrees.flatten(outputs)[0][0]

    def _measure(
        self, ansatz: Ansatz, stencil: Stencil, store: Store | None
    ) -> tuple[Energies, dict[str, int]]:
        points = map(ansatz.displaced, stencil.displacements, stencil.shots.tolist())
        calls = list(map(self._read, points))
        tapes = [tape for call in calls for tape in call.tapes]
        outcomes = self._device.batch(tapes, calls[0].config, OneRound).measure(store).outcomes
        stream = (outcome.statistics for outcome in outcomes)
        energies = [_energy(call, list(islice(stream, len(call.tapes)))) for call in calls]
        return Energies.of(energies), further_shots(outcomes)

    def _prepare(self, call: Call) -> list[Task]:
        return self.session.prepare(self._device.batch(call.tapes, call.config).problems)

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


def _as_numbers(x0: Any) -> np.ndarray:
    try:
        numbers = np.array(qml.math.unwrap([x0])[0])
    except (ValueError, TypeError):
        numbers = np.array(None)
    if numbers.dtype.kind not in "fiu" or not numbers.size or not np.isfinite(numbers).all():
        raise ValueError(f"x0 must be a finite real number, or an array of them, got {x0!r}.")
    return numbers.astype(float)


def _energy(call: Call, parts: Sequence[Statistics]) -> Statistics:
    """A call's output, with the errors of its circuits carried through its post-processing."""
    values, output = np.concatenate([part.value for part in parts]), partial(_output, call)
    steps = np.full(len(values), _DIFFERENCE * max(np.abs(values).max(), 1))
    return replace(propagate(parts, differences(output, values, steps)), value=output(values))


def _output(call: Call, values: np.ndarray) -> np.ndarray:
    output = call.postprocess(TapeResults(call.tapes).results(values))
    leaves = [np.ravel(leaf) for leaf in qml.math.unwrap(qml.pytrees.flatten(output)[0])]
    if len(leaves) != 1 or leaves[0].size != 1:
        raise ValueError(f"povm.minimize needs one energy, but the QNode returns {output}.")
    return leaves[0]
