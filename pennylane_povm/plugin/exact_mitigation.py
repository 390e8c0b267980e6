"""`symmetries=` and `reference=` without shots, as more expectation values for the inner device."""

from operator import itemgetter
from typing import Any

import numpy as np
import pennylane as qml
from pennylane.operation import Operator
from pennylane.tape import QuantumScript

from ..backends.pennylane.queuing import unrecorded
from ..core.engine.options import Options
from ..core.estimation.estimator import Estimator
from ..core.mitigation.mitigator import Mitigator
from ..core.mitigation.projected import LEAST_KEPT, Projected
from .angles import angles_of
from .circuit import PennyLaneCircuit
from .measurement import observable_of, with_plain_expvals
from .observables import to_operators, to_pauli_sums
from .preprocessing import Transformed, with_numpy_parameters
from .problems import measured_wires
from .quotient_rule import is_unnormalised

_STAND_IN = 0.7654321


@qml.transform
def mitigate_exactly(tape: QuantumScript, options: Options, register: Any) -> Transformed:
    """A tape without shots, rewritten for its expectation values to be the mitigated ones."""
    if tape.shots or not any(observable_of(m) is not None for m in tape.measurements):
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
    observables = [tape.measurements[place].obs for place in places]
    if any(_is_variable(number) for observable in observables for number in observable.data):
        raise ValueError("With trainable coefficients, symmetries= and reference= need shots.")
    wires, mitigator = (
        measured_wires([tape], options, register and register.labels),
        Mitigator(options.mitigation),
    )
    sums, weighted = to_pauli_sums(observables, wires), is_unnormalised(tape)
    circuit = PennyLaneCircuit(_untraced(tape.operations), wires)
    mitigator.keeps_sector(circuit, proof := mitigator.proof(circuit))
    estimator = mitigator.projected(Estimator(sums, options.duals), proof, wires)
    projection = estimator.projection if isinstance(estimator, Projected) else None
    measurements = list(tape.measurements)
    if projection:
        if projection.draws > 1:
            raise ValueError("So many symmetries need shots, as their projector is then sampled.")
        *numerators, projector = to_operators(projection.centred(np.zeros(len(sums))), wires)
        for place, numerator in zip(places, numerators, strict=True):
            measurements[place] = qml.expval(numerator)
        measurements.append(qml.expval(projector))
    tapes = [tape.copy(measurements=measurements)]
    if options.mitigation.has_reference and not weighted:
        reference, state = mitigator.reference(circuit)
        known = estimator.exact(state.means)
        tapes.append(QuantumScript(reference.native, measurements, trainable_params=[]))

    def values_of(result: Any) -> list[Any]:
        row = list(result) if len(measurements) > 1 else [result]
        kept = row.pop() if projection else 1.0
        if projection and not weighted:
            if not qml.math.is_abstract(kept) and kept < LEAST_KEPT:
                raise ValueError(
                    f"The sector {projection.sector} holds almost none of "
                    "the state. Check the symmetries' eigenvalues."
                )
            row = [value / kept if place in places else value for place, value in enumerate(row)]
        return row

    def postprocess(results: Any) -> Any:
        row, *references = map(values_of, results)
        for seen in references:
            for place, value in zip(places, known.tolist(), strict=True):
                row[place] = row[place] + (value - seen[place])
        return row[0] if len(row) == 1 else tuple(row)

    return tapes, postprocess


def _is_variable(number: Any) -> bool:
    library = type(number).__module__.split(".")[0]
    return library in ("autograd", "jax", "torch") and (
        qml.math.is_abstract(number) or qml.math.requires_grad(number)
    )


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
