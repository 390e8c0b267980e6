"""Without shots, derivatives are the inner device's: backprop, adjoint, JVPs and VJPs."""

from collections.abc import Callable
from typing import Any

from pennylane.devices import Device, ExecutionConfig
from pennylane.devices.modifiers import simulator_tracking
from pennylane.tape import QuantumScript

from .measurement import with_plain_expvals


def _asking_inner(name: str) -> Callable[..., bool]:
    def supports(
        self: Any,
        execution_config: ExecutionConfig | None = None,
        circuit: QuantumScript | None = None,
    ) -> bool:
        if circuit is not None and circuit.shots:
            return False
        plain = None if circuit is None else with_plain_expvals(circuit)
        return getattr(self.inner, name)(execution_config, plain)

    return supports


def _calling_inner(name: str) -> Callable[..., Any]:
    def compute(self: Any, *args: Any, **kwargs: Any) -> Any:
        return getattr(self.inner, name)(*args, **kwargs)

    return compute


@simulator_tracking
class InnerDerivatives(Device):
    """A device that hands PennyLane's derivative hooks on to `inner`, and tracks their use."""

    inner: Any

    supports_derivatives = _asking_inner("supports_derivatives")
    supports_jvp = _asking_inner("supports_jvp")
    supports_vjp = _asking_inner("supports_vjp")
    compute_derivatives = _calling_inner("compute_derivatives")
    compute_jvp = _calling_inner("compute_jvp")
    compute_vjp = _calling_inner("compute_vjp")
    execute_and_compute_derivatives = _calling_inner("execute_and_compute_derivatives")
    execute_and_compute_jvp = _calling_inner("execute_and_compute_jvp")
    execute_and_compute_vjp = _calling_inner("execute_and_compute_vjp")
