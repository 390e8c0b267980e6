"""Synthetic problems of any size with a known answer: molecule-like terms in a product state."""

import numpy as np
import pennylane as qml

import pennylane_povm as povm
from pennylane_povm.backends.pennylane.state_vector import StateVectorSampler
from pennylane_povm.core.povms.detector import Site
from pennylane_povm.core.povms.request import Placed


class ProductSampler(StateVectorSampler):
    """Samples a circuit of one RY on each wire, wire by wire."""

    def place(self, operations, wires, ancillas):
        return Placed(tuple(map(Site, wires)), [gate.data[0] for gate in operations])

    def _sample(self, request, rng):
        outcomes = np.empty((request.shots, len(request.stages)), np.uint8)
        for wire, (stage, angle) in enumerate(
            zip(request.stages, request.placed.circuit, strict=True)
        ):
            ones = np.abs(stage.bras[:, 1] @ [np.cos(angle / 2), np.sin(angle / 2)]) ** 2
            outcomes[:, wire] = rng.random(request.shots) < np.repeat(
                ones[request.settings[:, wire]], request.repeats
            )
        return outcomes


def synthetic(wires: int, terms: int) -> tuple[qml.pauli.PauliSentence, np.ndarray, float]:
    """Jordan-Wigner strings of random terms, angles near a basis state, and the exact value."""
    rng = np.random.default_rng(0)
    angles = np.pi * (np.arange(wires) < wires // 2) + rng.normal(0, 0.15, wires)
    words = {((w, "Z"),): rng.normal() for w in range(wires)}
    words |= {((v, "Z"), (w, "Z")): 0.1 * rng.random() for w in range(wires) for v in range(w)}
    while len(words) < terms:
        p, q, r, s = np.sort(rng.choice(wires, 4, replace=False)).tolist()
        strings = [(w, "Z") for w in (*range(p + 1, q), *range(r + 1, s))]
        value = 0.003 * rng.normal()
        for letters in ("XXXX", "XXYY", "YYXX", "YYYY"):
            words[(*zip((p, q, r, s), letters, strict=True), *strings)] = value
    means = {"X": np.sin(angles), "Y": 0 * angles, "Z": np.cos(angles)}
    exact = sum(value * np.prod([means[p][w] for w, p in word]) for word, value in words.items())
    return (
        qml.pauli.PauliSentence({qml.pauli.PauliWord(dict(w)): v for w, v in words.items()}),
        angles,
        exact,
    )


def reweighted(observable: qml.pauli.PauliSentence, count: int) -> list[qml.pauli.PauliSentence]:
    """Further observables of the same strings, with a random factor on each term."""
    rng = np.random.default_rng(1)
    return [
        qml.pauli.PauliSentence({word: value * rng.normal() for word, value in observable.items()})
        for _ in range(count)
    ]


def measure(
    observables: list[qml.pauli.PauliSentence], angles: np.ndarray, shots: int
) -> povm.Record:
    """Adapt to the observables as targets: a PennyLane operator this large is slow to build."""
    device = qml.device(
        "povm.qubit", wires=len(angles), adapt=povm.Adapt(targets=observables), seed=1
    )
    device.sampler = ProductSampler(device.inner)

    @qml.qnode(device, shots=shots)
    def circuit():
        for wire, angle in enumerate(angles):
            qml.RY(angle, wire)
        return qml.expval(qml.I(0))

    circuit()
    return device.records[0]
