"""The "povm.qubit" device, which wraps another and answers its expectation values by POVM."""

from collections.abc import Hashable, Sequence
from typing import Any

import numpy as np
import pennylane as qml
from pennylane.devices import Device, ExecutionConfig
from pennylane.tape import QuantumScript

from ..calibration.calibration import Calibration
from ..checks import warn
from ..povms.choice import listed_families
from ..povms.stage import has_ancilla
from ..records.record import Record
from ..samplers.choice import sampler_for
from ..samplers.device import DeviceSampler
from .inner import build_device, with_ancilla_wires
from .measurement import interleave, is_estimated, with_plain_expvals
from .options import OPTION_NAMES, Options
from .session import Session
from .tasks import Task, make_task

MISPLACED_NOISE = (
    "add_noise was applied outside the POVM device, so it misses the measurement's rotations and "
    "calibration, and its readout error counts as part of the state. Apply it to the inner "
    "device: with_povm(qml.add_noise(dev, noise_model))."
)


class POVMDevice(Device):
    """Estimates expectation values with adaptive, informationally complete POVMs.

    Args:
        wires: the device's wires; by default those of the inner device.
        device: the inner device, or its name.
        **keywords: `family`, `adapt`, `duals`, `calibrate`, `shots_per_setting` and `seed`.
            All others go to the inner device.

    Attributes:
        inner: the inner device.
    """

    def __init__(
        self,
        wires: Any = None,
        shots: Any = None,
        *,
        device: Any = "default.qubit",
        **keywords: Any,
    ) -> None:
        options = Options(**{name: keywords.pop(name) for name in OPTION_NAMES if name in keywords})
        rng = np.random.default_rng(options.seed)
        self.inner = _inner_device(device, wires, keywords, rng)
        super().__init__(wires=self.inner.wires if wires is None else wires, shots=shots)
        if self.inner.wires and not self.inner.wires.contains_wires(self.wires):
            raise ValueError(
                f"The inner device has {self.inner.wires}, which lack some of {self.wires}."
            )

        sampler = sampler_for(self.inner)
        families = [f for f in listed_families(options.family) if has_ancilla(f.steps)]
        if (
            families
            and self.wires
            and isinstance(device, str)
            and isinstance(sampler, DeviceSampler)
        ):
            named = [
                wire for family in families for wire in getattr(family, "ancillas", None) or ()
            ]
            wider = with_ancilla_wires(self.wires, named)
            sampler = DeviceSampler(build_device(device, wider, keywords, rng))
        self._session = Session(sampler, options, rng)

    @property
    def name(self) -> str:
        return "povm.qubit"

    @property
    def calibration(self) -> Calibration | None:
        """The calibration in use."""
        return self._session.calibrator.calibration

    @property
    def records(self) -> tuple[Record, ...]:
        """The data of each circuit of the latest execution, even if that failed part-way."""
        return tuple(self._session.records)

    @property
    def job_ids(self) -> tuple[str, ...]:
        """The Qiskit jobs of the latest execution, even if that failed part-way."""
        return tuple(self._session.job_ids)

    def reset(self) -> None:
        """Forget what earlier evaluations taught, and any calibration the device made itself."""
        self._session.reset()

    def preprocess_transforms(self, execution_config: ExecutionConfig | None = None) -> Any:
        pipeline = qml.CompilePipeline()
        pipeline.add_transform(qml.transforms.broadcast_expand)
        return pipeline

    def execute(self, circuits: Any, execution_config: ExecutionConfig | None = None) -> Any:
        """Check all the circuits, then measure them."""
        if isinstance(circuits, QuantumScript):
            return self.execute([circuits], execution_config)[0]
        if getattr(self, "transform", None) is qml.add_noise:
            warn(MISPLACED_NOISE)
        batches: dict[tuple[int, int, Hashable], dict[int, Task]] = {}
        for index, tape in enumerate(circuits):
            if any(is_estimated(tape, measurement) for measurement in tape.measurements):
                task = self._task(tape)
                for copy, shots in enumerate(tape.shots):
                    batches.setdefault((copy, shots, task.batch_key), {})[index] = task
        ordered = [(key[1], batches[key]) for key in sorted(batches, key=lambda key: key[0])]
        runs = [self._session.make_run(list(batch.values()), shots) for shots, batch in ordered]
        self._start_execution()
        others = self._pass_through(circuits)

        values: list[list[np.ndarray]] = [[] for _ in circuits]
        for run, (_, batch) in zip(runs, ordered, strict=True):
            self._session.execute(run, list(batch.values()), self.tracker)
            for position, index in enumerate(batch):
                values[index].append(run.statistics(position)[-1].value)
        return tuple(_nest(tape, values[i], others.get(i, ())) for i, tape in enumerate(circuits))

    def _task(self, tape: QuantumScript) -> Task:
        register = None if self.wires is None else self.wires.labels
        return make_task(tape, self._session.sampler, self._session.options, register)

    def _start_execution(self) -> None:
        self._session.clear_latest()
        if self.tracker.active:
            self.tracker.update(batches=1)
            self.tracker.record()

    def _pass_through(self, circuits: Sequence[QuantumScript]) -> dict[int, Any]:
        """The inner device's results for all that the POVM does not serve, by circuit."""
        tapes = {}
        for index, tape in enumerate(circuits):
            if rest := [m for m in tape.measurements if not is_estimated(tape, m)]:
                tapes[index] = with_plain_expvals(tape.copy(measurements=rest))
        if not tapes:
            return {}
        results = qml.execute(list(tapes.values()), self.inner, diff_method=None)
        if self.tracker.active:
            for tape in tapes.values():
                executions, shots = qml.devices.qubit.sampling.get_num_shots_and_executions(tape)
                spent = {"shots": shots} if tape.shots else {}
                self.tracker.update(simulations=1, executions=executions, **spent)
                self.tracker.record()
        return dict(zip(tapes, results, strict=True))


def with_povm(target: Any, **options: Any) -> Any:
    """Wrap a device, or return a copy of a QNode on its wrapped device.

    The options are those of `qml.device("povm.qubit", ...)`.
    """
    if isinstance(target, qml.QNode):
        warn_of_misplaced_noise(target)
        wrapped = target.update(device=with_povm(target.device, **options))
        return qml.set_shots(wrapped, target.shots) if target.shots else wrapped
    if not isinstance(target, Device):
        raise TypeError(f"with_povm needs a device or a QNode, got {target!r}.")
    return POVMDevice(device=target, shots=target.shots or None, **options)


def warn_of_misplaced_noise(qnode: qml.QNode) -> None:
    """Warn if the QNode adds noise that the measurement stage would not see."""
    if qml.add_noise in qnode.compile_pipeline:
        warn(MISPLACED_NOISE)


def _inner_device(
    device: Any, wires: Any, keywords: dict[str, Any], rng: np.random.Generator
) -> Any:
    if isinstance(device, str):
        device = build_device(device, wires, keywords, rng)
    elif not isinstance(device, Device):
        raise TypeError(f"device must be a PennyLane device or its name, got {device!r}.")
    elif keywords:
        raise TypeError(f"Unknown options {list(keywords)}; known are {', '.join(OPTION_NAMES)}.")
    if isinstance(device, POVMDevice):
        raise ValueError("The device is a POVM device already; wrap its `inner` device instead.")
    return device


def _nest(tape: QuantumScript, values: Sequence[np.ndarray], others: Any) -> Any:
    """A tape's result in PennyLane's nesting, from the values of each shot copy."""
    if not values:
        return others
    rows = [interleave(tape, row, others, copy) for copy, row in enumerate(values)]
    copies = tuple(row[0] if len(row) == 1 else row for row in rows)
    return copies if tape.shots.has_partitioned_shots else copies[0]
