"""`symmetries=` and `reference=` without shots, as more expectation values for the inner device."""

from operator import itemgetter
from typing import Any

import numpy as np
import pennylane as qml
from pennylane.operation import Operator
from pennylane.tape import QuantumScript

from ..backends.pennylane.queuing import unrecorded
from ..core.engine.options import Options
from ..core.mitigation.exact import ExactMitigation
from .angles import angles_of
from .circuit import PennyLaneCircuit
from .measurement import observable_of, observables_of, with_plain_expvals
from .observables import to_operators, to_pauli_sums
from .preprocessing import Transformed, with_numpy_parameters
from .problems import measured_wires
from .quotient_rule import is_unnormalised
from .shift_rules import may_vary

_STAND_IN = 0.7654321  # an angle that no one would write


@qml.transform
def mitigate_exactly(tape: QuantumScript, options: Options, register: Any) -> Transformed:
    """A tape without shots, rewritten for its expectation values to be the mitigated ones."""
    if tape.shots or not observables_of(tape):
        return [tape], itemgetter(0)
    with unrecorded():
        if any(isinstance(op, qml.ops.MidMeasure) for op in tape.operations):
            [tape], _ = qml.defer_measurements(tape)
        if tape.batch_size is None:
            return _mitigated(with_plain_expvals(tape), options, register)
        pipeline = qml.CompilePipeline(qml.transforms.broadcast_expand)
        pipeline.add_transform(mitigate_exactly, options, register)
        tapes, postprocess = pipeline([tape])
        return tapes, lambda results: postprocess(results)[0]


def _mitigated(tape: QuantumScript, options: Options, register: Any) -> Transformed:
    places = [i for i, m in enumerate(tape.measurements) if observable_of(m) is not None]
    observables = observables_of(tape)
    if any(may_vary(number) for observable in observables for number in observable.data):
        raise ValueError("With trainable coefficients, symmetries= and reference= need shots.")
    wires = measured_wires([tape], options, register and register.labels)
    sums = to_pauli_sums(observables, wires)
    circuit = PennyLaneCircuit(_untraced(tape.operations), wires)
    mitigation = ExactMitigation(options.mitigation, circuit, sums, not is_unnormalised(tape))
    measurements = dict(enumerate(tape.measurements))
    asked = [*places, len(measurements)] if mitigation.projected else places
    if mitigation.projected:
        operators = to_operators(mitigation.projected, wires)
        measurements.update(zip(asked, map(qml.expval, operators), strict=True))
    tapes = [tape.copy(measurements=list(measurements.values()))]
    if reference := mitigation.reference:
        tapes.append(QuantumScript(reference.native, tapes[0].measurements, trainable_params=[]))

    def postprocess(results: Any) -> Any:
        rows = [result if len(measurements) > 1 else [result] for result in results]
        evaluated = [[row[place] for place in asked] for row in rows]
        for values in evaluated:
            if not qml.math.is_abstract(values[-1]):
                mitigation.check(values)
        found = list(rows[0][: len(tape.measurements)])
        for place, value in zip(places, mitigation.values(*evaluated), strict=True):
            found[place] = value
        return found[0] if len(found) == 1 else tuple(found)

    return tapes, postprocess


def _untraced(operations: list[Operator]) -> list[Operator]:
    """The gates with plain numbers. Under `jax.jit`, any angle stands for those that it hides."""
    numbers, structure = qml.pytrees.flatten(operations)
    hidden = sum(int(np.prod(np.shape(n))) for n in numbers if qml.math.is_abstract(n))
    if hidden:
        plain = [np.full(np.shape(n), _STAND_IN) if qml.math.is_abstract(n) else n for n in numbers]
        operations = qml.pytrees.unflatten(plain, structure)
    operations = with_numpy_parameters(QuantumScript(operations)).operations
    if np.count_nonzero(angles_of(operations) == _STAND_IN) < hidden:
        raise ValueError(
            "Under jax.jit and without shots, symmetries= and reference= must see all of the "
            "circuit but its angles. Give its states and matrices as NumPy arrays."
        )
    return operations
