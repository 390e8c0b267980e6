"""What the POVM does not serve goes to the inner device: other measurements, and exact values."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pennylane as qml
from pennylane.devices import Device, ExecutionConfig
from pennylane.devices.qubit.sampling import get_num_shots_and_executions
from pennylane.tape import QuantumScript

from ..backends.choice import is_qiskit
from ..backends.inner_device import default_shots
from ..backends.pennylane.queuing import unrecorded
from ..core.engine.sampler import Sampler, Workload
from .measurement import is_estimated, with_plain_expvals


class PassThrough:
    """The inner device's part of some preprocessed tapes, checked and ready to be sent."""

    def __init__(
        self,
        tapes: Sequence[QuantumScript],
        inner: Device,
        config: ExecutionConfig,
        sampler: Sampler,
    ) -> None:
        self._inner, self._config, self._sampler = inner, config, sampler
        self._parts: dict[int, tuple[Sequence[QuantumScript], Any]] = {}
        sampled = [tape for tape in tapes if tape.shots and _rest(tape)]
        if sampled and not config.use_device_gradient:
            config = replace(config, gradient_method=None)
            self._config = inner.setup_execution_config(config, with_plain_expvals(sampled[0]))
        for index, tape in enumerate(tapes):
            if not tape.shots:  # preprocessing was the inner device's already
                self._parts[index] = [with_plain_expvals(tape)], tuple
            elif _rest(tape):
                with unrecorded():
                    pipeline = inner.preprocess_transforms(self._config)
                    self._parts[index] = pipeline(_sampled_tapes(tape, inner))

    def workloads(self) -> dict[int, Workload]:
        """What each tape's part costs, by the tape's index."""
        return {
            index: sum(map(self._workload, tapes), Workload())
            for index, (tapes, _) in self._parts.items()
        }

    def execute(self, rng: np.random.Generator) -> dict[int, Any]:
        """The results by the tape's index, nested as if the tape had no other measurements."""
        sent = [tape for tapes, _ in self._parts.values() for tape in tapes]
        results = iter(self._send(sent, rng) if sent else ())
        found = {}
        for index, (tapes, postprocess) in self._parts.items():
            copies = postprocess(tuple(next(results) for _ in tapes))
            found[index] = copies[0] if len(copies) == 1 else tuple(copies)
        return found

    def _send(self, tapes: Sequence[QuantumScript], rng: np.random.Generator) -> Sequence[Any]:
        arguments = getattr(self._inner, "run_args", {})
        if (seed := arguments.get("seed_simulator")) is None:
            return self._inner.execute(tuple(tapes), self._config)
        results = []
        try:
            for tape in tapes:  # under one seed, Aer would repeat its samples in every job
                arguments["seed_simulator"] = int(rng.integers(1, 2**31))
                results += self._inner.execute((tape,), self._config)
        finally:
            arguments["seed_simulator"] = seed
        return results

    def _workload(self, tape: QuantumScript) -> Workload:
        circuits, shots = get_num_shots_and_executions(tape)
        shots = shots or circuits * (default_shots(self._inner) or 0)
        return Workload(1, circuits, shots, self._sampler.seconds(1, shots))


def _rest(tape: QuantumScript) -> list[Any]:
    return [m for m in tape.measurements if not is_estimated(tape, m)]


def _sampled_tapes(tape: QuantumScript, inner: Device) -> list[QuantumScript]:
    """The tape without its expectation values; for Qiskit's devices, once for each shot copy."""
    rest = tape.copy(measurements=_rest(tape))
    if not all(m.wires for m in rest.measurements):  # these cover all wires, observed ones too
        idle = [qml.Identity(wire) for wire in tape.wires if wire not in rest.wires]
        rest = rest.copy(operations=[*rest.operations, *idle])
    if not is_qiskit(inner):
        return [rest]
    if not hasattr(inner, "target_device"):  # qiskit.remote
        if inner.wires.tolist() != list(range(len(inner.wires))):
            raise ValueError(
                f"qiskit.remote reads wire labels as indices, so {rest.measurements} need the "
                f"wires 0, 1, 2, … in order, not {inner.wires.tolist()}."
            )
        # It also fails on barriers.
        rest = rest.copy(operations=[op for op in rest.operations if op.name != "Barrier"])
    return [rest.copy(shots=shots) for shots in tape.shots]
