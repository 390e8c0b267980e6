"""Where Qiskit jobs run: on IBM's service through Runtime, or on a simulator in this process."""

import copy
import uuid
from collections.abc import Callable, Sequence
from datetime import UTC, datetime
from typing import Any, NamedTuple

import numpy as np
import qiskit_ibm_runtime
from qiskit import QuantumCircuit
from qiskit.primitives import BackendSamplerV2
from qiskit_ibm_runtime import SamplerV2
from qiskit_ibm_runtime.exceptions import (
    IBMInputValueError,
    RuntimeJobNotFound,
    RuntimeJobTimeoutError,
)
from qiskit_ibm_runtime.utils.validations import validate_isa_circuits

from pennylane_povm.core.engine.journal import Period

from .circuits import REGISTER
from .connection import Connection
from .limits import MOST_SHOTS
from .noise import pruned_noise, simulator_noise
from .options import check_twirling, is_twirled

# Later clients warn of unequal shots in one job, and then refuse them.
_TAKES_UNEQUAL_SHOTS = qiskit_ibm_runtime.__version__.startswith("0.45.")
UNITS_ON_IBM = 4  # the service may bill each as a sub-job of its own
_UNITS_LOCALLY = 12
_WAIT_SECONDS = 1.0  # the longest that a cancelled call goes on waiting
_SEED_STRIDE = 2_113  # Aer seeds circuit i with seed + 2113 i, and adds 1 for each shot


class BoundPub(NamedTuple):
    """A PUB as Qiskit takes it."""

    circuit: QuantumCircuit
    values: np.ndarray  # (circuits, parameters)
    shots: int


class RuntimeService:
    """Sends jobs to an IBM backend, in its session or batch if it has one."""

    keeps_jobs = True

    def __init__(self, connection: Connection, options: Any) -> None:
        self._connection, self._options = connection, options
        self.units_per_job = UNITS_ON_IBM if _TAKES_UNEQUAL_SHOTS else 1
        # Shots that shared a random twirl would be correlated, unknown to the error bars.
        self.most_shots = 1 if is_twirled(options) else MOST_SHOTS

    def check(self, circuit: QuantumCircuit) -> None:
        """Raise if Runtime would refuse the circuit."""
        backend, session = self._connection.backend, self._connection.session
        if session is not None and session.backend() not in (None, backend.name):
            raise ValueError(
                f"The session runs on {session.backend()}, but the device compiles and calibrates "
                f"for {backend.name}. Give both the same backend."
            )
        check_twirling(self._options, circuit)
        try:
            validate_isa_circuits([circuit], backend.target)
        except IBMInputValueError as error:
            raise ValueError(f"{backend.name} cannot run the compiled circuit: {error}") from error
        backend.check_faulty(circuit)

    def send(self, pubs: Sequence[BoundPub], seed: int) -> Any:
        """Start a job."""
        options = copy.deepcopy(self._options)
        if is_twirled(options):  # left to itself, Runtime rounds the shots up
            options.twirling.num_randomizations = options.twirling.shots_per_randomization = 1
        mode = self._connection.session or self._connection.backend
        return SamplerV2(mode=mode, options=options).run([tuple(pub) for pub in pubs])

    def find(self, job_id: str) -> Any:
        """A job that was sent earlier, or None if it is gone."""
        try:
            return self._connection.backend.service.job(job_id)
        except RuntimeJobNotFound:
            return None

    def wait(self, job: Any) -> bool:
        """Wait a little for a job, and say whether it has ended."""
        try:
            job.wait_for_final_state(timeout=_WAIT_SECONDS)
        except RuntimeJobTimeoutError:
            return False
        return True

    def read(self, job: Any) -> tuple[list[np.ndarray], Period | None] | None:
        """Each PUB's bits and when they were measured; None if a private job was read before."""
        result = job.result()
        if result is None:
            return None
        return [_bits(pub) for pub in result], _period(result.metadata)


class LocalService:
    """Simulates jobs with Qiskit's own sampler.

    Runtime's local mode will not do: from 0.52 it replaces a fake backend's noise model, and gives
    all PUBs one seed.
    """

    keeps_jobs = False
    units_per_job = _UNITS_LOCALLY
    most_shots = MOST_SHOTS

    def __init__(self, connection: Connection) -> None:
        self._connection = connection

    def check(self, circuit: QuantumCircuit) -> None:
        """Nothing is paid for, so the simulator may refuse a circuit itself."""

    def send(self, pubs: Sequence[BoundPub], seed: int) -> Any:
        """A job that runs when it is waited for."""
        return _LocalJob(lambda: self._simulate(pubs, np.random.default_rng(seed)))

    def find(self, job_id: str) -> Any:
        """Local jobs end with their run."""
        return None

    def wait(self, job: Any) -> bool:
        """Simulate the job to its end."""
        if job.bits is None:
            job.bits = job.simulate()
        return True

    def read(self, job: Any) -> tuple[list[np.ndarray], Period | None] | None:
        """Each PUB's bits."""
        return job.bits, None

    def _simulate(self, pubs: Sequence[BoundPub], rng: np.random.Generator) -> list[np.ndarray]:
        backend, running = self._connection.backend, self._connection.overrides
        if (noise := running.get("noise_model", simulator_noise(backend))) is not None:
            running["noise_model"] = pruned_noise(noise, (pub.circuit for pub in pubs))

        def sample(circuit: QuantumCircuit, values: np.ndarray, shots: int) -> np.ndarray:
            options = {"seed_simulator": int(rng.integers(1, 2**31)), "run_options": running}
            sampler = BackendSamplerV2(backend=backend, options=options)
            return _bits(sampler.run([(circuit, values, shots)]).result()[0])

        bits = []
        for circuit, values, shots in pubs:
            # Longer circuits of one run would repeat each other's random numbers.
            runs = [values] if shots <= _SEED_STRIDE else values[:, None]
            bits.append(np.concatenate([sample(circuit, part, shots) for part in runs]))
        return bits


class _LocalJob:
    """As much of a Runtime job as is needed."""

    def __init__(self, simulate: Callable[[], list[np.ndarray]]) -> None:
        self.simulate, self._id = simulate, str(uuid.uuid4())
        self.bits: list[np.ndarray] | None = None

    def job_id(self) -> str:
        return self._id

    def status(self) -> str:
        return "CANCELLED" if self.bits is None else "DONE"  # nothing runs unless it is waited for


Service = RuntimeService | LocalService


def _bits(result: Any) -> np.ndarray:
    return result.data[REGISTER].to_bool_array(order="little")


def _period(metadata: Any) -> Period | None:
    """When a job ran, from the server-side Sampler's spans or the Executor's chunks."""
    spans = metadata.get("execution", {}).get("execution_spans")
    spans = spans or getattr(metadata.get("executor"), "chunk_timing", None)
    if not spans:
        return None
    return Period(min(_seconds(s.start) for s in spans), max(_seconds(s.stop) for s in spans))


def _seconds(moment: datetime) -> float:
    return (moment if moment.tzinfo else moment.replace(tzinfo=UTC)).timestamp()
