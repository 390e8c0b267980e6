"""With shots, a gradient is right or is refused.

PennyLane differentiates gates that have no shift rule by finite differences, which shot noise
swamps, and gives 0 for variables that its rules cannot see. So its gradient transform is wrapped:
such gates are decomposed first, and those that remain are refused.
"""

import copy
import inspect
from collections.abc import Iterator, Sequence
from dataclasses import replace
from itertools import pairwise
from typing import Any

import numpy as np
import pennylane as qml
from autograd.tracer import isbox
from pennylane.devices import ExecutionConfig
from pennylane.gradients import finite_diff, hadamard_grad, param_shift, spsa_grad
from pennylane.operation import Operator
from pennylane.tape import QuantumScript

from .measurement import POVMExpectation, unrecorded, with_plain_expvals
from .preprocessing import Transformed
from .tasks import Circuit

# A difference over a step h has a noise of about 1 / (h √shots) of the observable's spread.
_MOST_NOISE = 0.2
# Between the circuits of `finite_diff` and of `spsa_grad`, with their default steps.
_DEFAULT_STEPS = (1e-7, 2e-7, 2e-5)
_ADVICE = "Use gates that have a shift rule, or shots=None."


def with_checked_gradient(
    config: ExecutionConfig, circuit: QuantumScript | None, default_shots: int | None
) -> ExecutionConfig:
    """The configuration with its gradient transform, if it has one, made safe for shots."""
    method = config.gradient_method
    if circuit is None or not callable(method):
        return config
    sampled = bool(circuit.shots or default_shots)
    if not sampled and not any(isinstance(m, POVMExpectation) for m in circuit.measurements):
        return config

    def expand(tape: QuantumScript, **kwargs: Any) -> Transformed:
        with unrecorded():
            if sampled:
                tape = _expose_variables(tape, shifting=method in (param_shift, hadamard_grad))
            if method.expand_transform is None:
                return [tape], lambda results: results[0]
            return method.expand_transform(tape, **kwargs)

    def differentiate(tape: QuantumScript, **kwargs: Any) -> Transformed:
        tape = with_plain_expvals(tape)
        if shots := min(tape.shots, default=default_shots):
            _check(tape, shots, method, kwargs)
        with unrecorded():
            if "reversed" in kwargs.get("mode", ""):  # these delete the observable's constant term
                measurements = copy.deepcopy(tape.measurements)
                tape = tape.copy(measurements=measurements, trainable_params=tape.trainable_params)
            return method.tape_transform(tape, **kwargs)

    hidden = [value for op in circuit.operations for value in _hidden_variables(op)]
    if sampled and hidden and config.interface == qml.math.Interface.NUMPY:
        jitted = qml.math.is_abstract(hidden[0])
        config = replace(config, interface="jax-jit" if jitted else qml.math.get_interface(*hidden))
    return replace(config, gradient_method=qml.transform(differentiate, expand_transform=expand))


def refuse_default_steps(circuits: Sequence[Circuit]) -> None:
    """Refuse finite differences that a transform on the QNode made, where no hook can see it."""
    for one, other in pairwise(circuits):
        step = one.offsets(other).max(initial=0)
        if any(abs(step / default - 1) < 1e-3 for default in _DEFAULT_STEPS):
            raise ValueError(
                f"Two circuits differ by a step of {step:.0e}: these are finite differences, which "
                f"shot noise would swamp. Differentiate the QNode itself, as by qml.grad. {_ADVICE}"
            )


def _expose_variables(tape: QuantumScript, shifting: bool) -> QuantumScript:
    """Decompose until each variable is a gate's parameter; with a shift rule, if `shifting`."""

    def is_done(op: Operator) -> bool:
        if any(True for _ in _hidden_variables(op)):
            if not op.has_decomposition:
                raise ValueError(f"PennyLane cannot see the variables inside {op.name}. {_ADVICE}")
            return False
        if not shifting or not any(map(qml.math.requires_grad, op.data)) or _has_shift_rule(op):
            return True
        return not (op.has_decomposition or (type(op) is qml.ops.Exp and op.has_generator))

    [exposed], _ = qml.devices.preprocess.decompose(
        tape, is_done, skip_initial_state_prep=False, decomposer=_decomposition
    )
    if exposed is not tape:
        parameters = exposed.get_parameters(trainable_only=False)
        exposed.trainable_params = qml.math.get_trainable_indices(parameters)
    return exposed


def _decomposition(op: Operator) -> Sequence[Operator]:
    if op.has_decomposition:
        return op.decomposition()
    return [qml.evolve(op.base, qml.math.real(1j * op.coeff))]


def _has_shift_rule(op: Operator) -> bool:
    """Exp claims one, but its parameter is imaginary and the shifts are real."""
    base = op
    while isinstance(base, qml.ops.SymbolicOp) and not isinstance(base, qml.ops.Exp):
        base = base.base
    return type(base) is not qml.ops.Exp and getattr(op, "grad_method", None) == "A"


def _hidden_variables(op: Operator) -> Iterator[Any]:
    """What is being differentiated, but is not among the parameters: an exponent, for one."""
    pending = list(op.hyperparameters.values())
    while pending:
        value = pending.pop()
        if isinstance(value, Operator):
            pending += [*value.data, *value.hyperparameters.values()]
        elif isinstance(value, list | tuple):
            pending += value
        elif _is_variable(value) and not any(value is parameter for parameter in op.data):
            yield value


def _is_variable(value: Any) -> bool:
    # PennyLane's own tensors say that they require gradients even when none is being taken.
    library = type(value).__module__.split(".")[0]
    return isbox(value) or (library in ("jax", "torch") and qml.math.requires_grad(value))


def _check(tape: QuantumScript, shots: int, method: Any, kwargs: dict[str, Any]) -> None:
    if method in (finite_diff, spsa_grad):
        step = kwargs.get("h", inspect.signature(method.tape_transform).parameters["h"].default)
        least = (_MOST_NOISE * np.sqrt(shots)) ** (-1 / kwargs.get("n", 1))
        if abs(step) < least:
            raise ValueError(
                f"Shot noise would swamp finite differences with h={step:g}: {shots:,} shots need "
                f'a step of {least:.2g} or more. Use diff_method="parameter-shift".'
            )
    if method not in (param_shift, hadamard_grad):
        return
    for index in range(len(tape.trainable_params)):
        op = tape.get_operation(index)[0]
        if not _has_shift_rule(op) and op.name != "LinearCombination":
            raise ValueError(
                f"{op.name} has no shift rule, and shot noise would swamp finite differences. "
                f"{_ADVICE}"
            )
    for measurement in tape.measurements:
        if isinstance(measurement, qml.measurements.VarianceMP) and _is_sum(measurement.obs):
            raise ValueError(
                f"PennyLane's shift rule is wrong for the variance of {measurement.obs}. "
                "Differentiate expval(H @ H) - expval(H) ** 2."
            )


def _is_sum(observable: Operator | None) -> bool:
    """Whether it is beyond PennyLane, which squares only matrices and products with them."""
    if isinstance(observable, qml.ops.Prod):
        return any(map(_is_sum, observable.operands))
    if isinstance(observable, qml.ops.SymbolicOp | qml.ops.Sum):
        return observable.pauli_rep is None or len(observable.pauli_rep) > 1
    return False
