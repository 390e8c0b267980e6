"""The sampler for pennylane-qiskit devices: settings go out as parameterised SamplerV2 PUBs."""

import copy
from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass
from hashlib import blake2b
from typing import Any

import numpy as np
from pennylane.operation import Operator
from qiskit_aer import AerSimulator
from qiskit_ibm_runtime import IBMBackend, SamplerV2
from qiskit_ibm_runtime.exceptions import RuntimeJobNotFound

from ..checks import warn
from .base import Journal, Placed, Request, Sampler, Workload, billed_seconds
from .qiskit_circuits import REGISTER, CircuitBuilder
from .qiskit_noise import pruned_noise, simulator_noise

MOST_EXECUTIONS = 10_000_000  # IBM's limit on bindings × shots in one job
MOST_BINDINGS = 20_000  # keeps a job's parameter values to some tens of megabytes
MOST_PAIR_GATES = 5_000_000  # of all bindings in one job; IBM rejects jobs with too many
_MOST_SHOTS = 100_000
# Aer seeds circuit i with seed + 2113 i and adds 1 per shot, so longer runs would overlap.
_MOST_LOCAL_SHOTS = 2_000


@dataclass(frozen=True)
class _Pub:
    request: int
    settings: np.ndarray  # (bindings,) indices into the request's settings
    first_rows: np.ndarray  # (bindings,) where each binding's shots go in the outcomes


@dataclass(frozen=True)
class _Job:
    """All its PUBs have equal shots: on simulators, unequal ones restart from the same seed."""

    shots: int
    pubs: list[_Pub]


class QiskitSampler(Sampler):
    """Uses the device's backend, transpiler options, Runtime options and session or batch."""

    def __init__(self, device: Any) -> None:
        self._device = device
        self._register = list(device.wires)
        if hasattr(device, "run_args"):  # qiskit.aer
            self._backend = copy.deepcopy(device.backend)
            known = {k: v for k, v in device.run_args.items() if hasattr(self._backend.options, k)}
            self._backend.set_options(**known)
            transpiling, self._options = device.transpile_args, {}
        else:
            self._backend, transpiling = device.backend, device._transpile_args
            self._options = {k: v for k, v in device._kwargs.items() if k != "default_shots"}
        self._builder = CircuitBuilder(device.compile_backend or self._backend, transpiling)
        self._local = not isinstance(self._backend, IBMBackend)
        self._noise = self._options.get("simulator", {}).get("noise_model")
        if self._local and self._noise is None:
            self._noise = simulator_noise(self._backend)
        self.backend = self._backend.name
        self.noiseless = self._noise is None and type(self._backend) is AerSimulator

    def place(
        self,
        operations: Sequence[Operator],
        wires: Sequence[Hashable],
        ancillas: Mapping[Hashable, Hashable | None],
    ) -> Placed:
        return self._builder.place(operations, wires, self._register, ancillas)

    def run(
        self, requests: Sequence[Request], rng: np.random.Generator, journal: Journal
    ) -> list[np.ndarray]:
        built = [self._builder.measured(request) for request in requests]
        started = []
        for job in self._jobs(requests):
            pubs = [(built[p.request][0], built[p.request][1][p.settings]) for p in job.pubs]
            # Seed 0 means no seed to Runtime, and one seed would repeat its samples.
            seed = int(rng.integers(1, 2**31))
            digest = _digest(pubs, job.shots, seed)
            started.append((job, digest, self._start(pubs, job.shots, seed, digest, journal)))

        outcomes = [np.empty((r.shots, len(r.stages)), np.uint8) for r in requests]
        for job, _, handle in started:
            for pub, result in zip(job.pubs, handle.result(), strict=True):
                bits = result.data[REGISTER].to_bool_array(order="little").view(np.uint8)
                rows = pub.first_rows[:, None] + np.arange(job.shots)
                if bits.shape[:2] != rows.shape:
                    raise RuntimeError(
                        f"Job {handle.job_id()} returned (settings, shots) = {bits.shape[:2]} "
                        f"instead of {rows.shape}."
                    )
                outcomes[pub.request][rows] = requests[pub.request].outcomes_of(bits)
        journal.collected.update(digest for _, digest, _ in started)
        return outcomes

    def workload(self, requests: Sequence[Request]) -> Workload:
        jobs = self._jobs(requests)
        bindings = sum(len(pub.settings) for job in jobs for pub in job.pubs)
        shots = sum(request.shots for request in requests)
        return Workload(len(jobs), bindings, shots, billed_seconds(len(jobs), shots))

    def _jobs(self, requests: Sequence[Request]) -> list[_Job]:
        most = _MOST_LOCAL_SHOTS if self._local else _MOST_SHOTS
        by_shots: dict[int, list[_Pub]] = {}
        for index, request in enumerate(requests):
            pieces = -(-request.repeats // most)
            settings = np.repeat(np.arange(len(pieces)), pieces)
            sizes = np.full(len(settings), most)
            sizes[pieces.cumsum() - 1] = request.repeats - most * (pieces - 1)
            first_rows = sizes.cumsum() - sizes
            for shots in np.unique(sizes).tolist():
                pub = _Pub(index, settings[sizes == shots], first_rows[sizes == shots])
                by_shots.setdefault(shots, []).append(pub)

        bindings = min(MOST_BINDINGS, MOST_PAIR_GATES // max(1, *map(_pair_gates, requests)))
        jobs = []
        for shots, pubs in by_shots.items():
            room = 0
            for pub in pubs:
                start = 0
                while start < len(pub.settings):
                    if room == 0:
                        jobs.append(_Job(shots, []))
                        room = max(1, min(bindings, MOST_EXECUTIONS // shots))
                    part = slice(start, min(start + room, len(pub.settings)))
                    jobs[-1].pubs.append(
                        _Pub(pub.request, pub.settings[part], pub.first_rows[part])
                    )
                    start, room = part.stop, room - (part.stop - start)
        return jobs

    def _start(
        self,
        pubs: list[tuple[Any, np.ndarray]],
        shots: int,
        seed: int,
        digest: str,
        journal: Journal,
    ) -> Any:
        """Send a job, or find it again if the journal says that it was sent."""
        if digest in journal.jobs and (handle := self._retrieve(journal.jobs[digest])):
            return handle

        sampler = SamplerV2(mode=getattr(self._device, "session", None) or self._backend)
        sampler.options.update(**self._options)
        if self._local:
            sampler.options.simulator.seed_simulator = seed
            if self._noise is not None:
                circuits = (circuit for circuit, _ in pubs)
                sampler.options.simulator.noise_model = pruned_noise(self._noise, circuits)
        journal.note(digest, "")
        handle = sampler.run(pubs, shots=shots)
        journal.note(digest, handle.job_id())
        return handle

    def _retrieve(self, job_id: str) -> Any:
        """The job, or None with a warning if it is gone. Other failures propagate."""
        service = getattr(self._backend, "service", None)
        if not job_id:
            reason = "A job was being sent when the run stopped, and may have been charged"
        elif service is None:
            reason = f"Job {job_id} is lost, as {self.backend} keeps no jobs"
        else:
            try:
                handle = service.job(job_id)
            except RuntimeJobNotFound:
                reason = f"{self.backend} no longer has job {job_id}"
            else:
                if handle.status() not in ("ERROR", "CANCELLED"):
                    return handle
                reason = f"Job {job_id} ended with status {handle.status()}"
        warn(f"{reason}. Sending it again.")
        return None


def _pair_gates(request: Request) -> int:
    ansatz = 0 if request.blank else request.placed.circuit.num_nonlocal_gates()
    return ansatz + sum(stage.steps.count("c") for stage in request.stages)


def _digest(pubs: list[tuple[Any, np.ndarray]], shots: int, seed: int) -> str:
    content = blake2b(f"{shots} {seed}".encode(), digest_size=16)
    for circuit, values in pubs:
        content.update(
            repr([circuit.find_bit(q).index for i in circuit for q in i.qubits]).encode()
        )
        content.update(values.round(9) + 0.0)
    return content.hexdigest()
