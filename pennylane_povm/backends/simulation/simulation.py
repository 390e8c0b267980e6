"""Sampling every setting of a noisy circuit from one simulated state.

All that happens to one wire and its ancilla after their last contact with another wire is a POVM
on that wire alone, whose effects follow by running those channels backwards. What is left of the
circuit is the same for all settings. If it has no noise, a state vector is enough.
"""

import inspect
import logging
from collections.abc import Callable, Hashable, Sequence
from functools import reduce
from itertools import chain
from typing import Any

import numpy as np

from pennylane_povm.core.compute import kernel
from pennylane_povm.core.povms.povm import stack_padded
from pennylane_povm.core.povms.request import Request

from .channels import Channel, NeedsCircuits, NoisyCircuit, widen
from .collapse import sample_mixture
from .noisy_state import NoisyState, StateCache

MOST_QUBITS = 24  # 268 MB a state, and trajectories hold some twenty
_LOG = logging.getLogger(__name__)


class Simulation:
    """A request whose noise is proved to act on each wire's stage alone, or `NeedsCircuits`."""

    def __init__(self, request: Request, circuit: NoisyCircuit) -> None:
        self._request, self._preparation = request, circuit.preparation
        groups = [
            (site.qubit, site.ancilla) if stage.has_ancilla else (site.qubit,)
            for site, stage in zip(request.placed.sites, request.stages, strict=True)
        ]
        self._body, tails = _separate(circuit.channels, groups)
        used = dict.fromkeys(chain(self._preparation.qubits, *(c.qubits for c in self._body)))
        if any(channel.varies for channel in self._body):
            raise NeedsCircuits("The noise of the measurement stage joins different wires.")
        if any(ancilla in used for group in groups for ancilla in group[1:]):
            raise NeedsCircuits("An ancilla interacts with other wires.")
        if len(used) > MOST_QUBITS:
            raise NeedsCircuits(f"{len(used)} qubits are too many to simulate at once.")
        self._joint = [wire for wire, group in enumerate(groups) if group[0] in used]
        self._qubits = list(dict.fromkeys([*(groups[wire][0] for wire in self._joint), *used]))
        self.effects = [
            _effects(group, tail, circuit, len(stage.angles))
            for group, tail, stage in zip(groups, tails, request.stages, strict=True)
        ]

    def state(self, cache: StateCache) -> NoisyState:
        """The state that the effects measure. Wires that it lacks are in |0⟩."""
        return cache.state(self._qubits, self._preparation, self._body)

    def sample(self, cache: StateCache, rng: np.random.Generator) -> np.ndarray:
        """Outcomes (shots, wires), all independent."""
        settings = np.repeat(self._request.settings, self._request.repeats, axis=0)
        outcomes = np.zeros(settings.shape, np.uint8)
        # A wire in |0⟩ is a classical source: its one "true" outcome is reported at random.
        reports = [effects[:, None, :, 0, 0].real for effects in self.effects]
        if self._joint and len(settings):
            bras = []
            for wire in self._joint:
                own, reports[wire] = _rank_one(self.effects[wire])
                bras.append(own)
            joint = slice(None) if len(bras) == len(reports) else self._joint
            outcomes[:, joint] = _measure(
                self.state(cache), stack_padded(bras), np.ascontiguousarray(settings[:, joint]), rng
            )
        edges = stack_padded(reports).clip(0).cumsum(axis=-1)
        edges = edges[..., :-1] / np.maximum(edges[..., -1:], np.finfo(float).tiny)
        _report(edges, settings, outcomes, rng)
        return outcomes


def sample_quickly(
    simulation: Callable[[Request], Simulation],
    requests: Sequence[Request],
    cache: StateCache,
    rng: np.random.Generator,
) -> list[np.ndarray] | None:
    """The outcomes of all the requests, or None, with `rng` unused, if any needs circuits."""
    try:
        simulations = [simulation(request) for request in requests]
    except NeedsCircuits as reason:
        _LOG.info("Running a circuit for each setting. %s", reason)
        return None
    return [one.sample(cache, rng) for one in simulations]


def is_patched(target: Any, *methods: str) -> bool:
    """Whether the object hides a method of its class, or one of `methods` is foreign to it."""
    kind = type(target)
    package = kind.__module__.partition(".")[0]
    return any(inspect.isfunction(getattr(kind, name, None)) for name in vars(target)) or not all(
        inspect.isfunction(method) and method.__globals__["__name__"].partition(".")[0] == package
        for method in (getattr(kind, name) for name in methods)
    )


def _separate(
    channels: Sequence[Channel], groups: Sequence[tuple[Hashable, ...]]
) -> tuple[list[Channel], list[list[Channel]]]:
    """The channels that must be simulated, and those that can wait for each group, last first."""
    owners = {qubit: index for index, group in enumerate(groups) for qubit in group}
    tails: list[list[Channel]] = [[] for _ in groups]
    body: list[Channel] = []
    blocked: set[Hashable] = set()
    for channel in reversed(channels):
        owner, *others = {owners.get(qubit) for qubit in channel.qubits}
        if others or not blocked.isdisjoint(channel.qubits):
            body.append(channel)
            blocked.update(channel.qubits)
        elif owner is not None:  # otherwise nothing that is read depends on the channel
            tails[owner].append(channel)
    return body[::-1], tails


def _effects(
    group: tuple[Hashable, ...], tail: Sequence[Channel], circuit: NoisyCircuit, rows: int
) -> np.ndarray:
    """The effects (rows, outcomes, 2, 2) on the group's first qubit, with its ancilla in |0⟩."""
    size = 2 ** len(group)
    confusion = reduce(np.kron, [circuit.readout.get(qubit, np.eye(2)) for qubit in group])
    if len(group) == 2:
        confusion = confusion[:, [0, 2, 1, 3]]  # an outcome has the ancilla's bit on top
    # Each row maps a flattened ρ to an outcome's probability.
    functionals = (confusion.T[:, :, None] * np.eye(size, dtype=complex)).reshape(size, -1)
    for channel in tail:
        superoperator = channel.superoperator[:rows] if channel.varies else channel.superoperator
        functionals = functionals @ widen(superoperator, channel.qubits, group)
    matrices = functionals.reshape(-1, size, size, size)[..., :: size // 2, :: size // 2]
    return np.broadcast_to(matrices.swapaxes(-1, -2), (rows, size, 2, 2))


def _rank_one(effects: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """A POVM as bras (rows, B, 2), and P(outcome | bra) as (rows, B, outcomes)."""
    rows, outcomes = effects.shape[:2]
    weights, vectors = np.linalg.eigh(effects)
    bras = vectors.conj().swapaxes(-1, -2)
    if outcomes == 2:  # Π and I - Π commute: a projective measurement, then random flips
        return bras[:, 0], np.stack([weights[:, 0], 1 - weights[:, 0]], axis=-1)
    scaled = bras * np.sqrt(weights.clip(0))[..., None]
    reports = np.repeat(np.eye(outcomes), 2, axis=0)
    return scaled.reshape(rows, -1, 2), np.broadcast_to(reports, (rows, *reports.shape))


def _measure(
    state: NoisyState, bras: np.ndarray, settings: np.ndarray, rng: np.random.Generator
) -> np.ndarray:
    """Which bra each shot finds on the state's first qubits."""
    outcomes, order, done = np.empty_like(settings), None, 0
    for vectors, counts in state.draw(len(settings), rng):
        if counts.max() == len(settings):
            return sample_mixture(vectors, counts, bras, settings, rng)
        if order is None:  # which shots drew which vector is as random as how many did
            order = rng.permutation(len(settings))
        rows = order[done : done + counts.sum()]
        outcomes[rows] = sample_mixture(vectors, counts, bras, settings.take(rows, axis=0), rng)
        done += len(rows)
    return outcomes


@kernel
def _report(
    edges: np.ndarray, settings: np.ndarray, outcomes: np.ndarray, rng: np.random.Generator
) -> None:
    """Replace each outcome by a draw from the cumulative `edges[wire, setting, outcome]`."""
    for shot in range(len(outcomes)):
        for wire in range(outcomes.shape[1]):
            setting, found = settings[shot, wire], outcomes[shot, wire]
            uniform, reported = rng.random(), 0
            for edge in range(edges.shape[3]):
                reported += uniform >= edges[wire, setting, found, edge]
            outcomes[shot, wire] = reported
