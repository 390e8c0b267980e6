"""Circuits at their best angles, and the noisy backends that they run on."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cache, cached_property, partial
from itertools import cycle

import numpy as np
import pennylane as qml
from qiskit.circuit.library import RXGate, RZZGate
from qiskit_aer import AerSimulator, noise
from qiskit_ibm_runtime import fake_provider
from scipy.optimize import minimize

import pennylane_povm as povm
from benchmarks.problems import BOHR


@dataclass(frozen=True)
class Ansatz:
    """Gates with `count` parameters, and the Hamiltonian whose energy they are to lower."""

    hamiltonian: qml.operation.Operator
    gates: Callable[[np.ndarray], None]
    count: int
    spread: float = 0.0  # of the random parameters from which the descent starts
    symmetries: str | None = None

    @property
    def wires(self) -> range:
        return range(max(self.hamiltonian.wires) + 1)

    def energy(self, parameters: np.ndarray):
        self.gates(parameters)
        return qml.expval(self.hamiltonian)

    @cached_property
    def optimum(self) -> tuple[np.ndarray, float]:
        """The parameters after a noiseless descent, and their energy."""
        device = qml.device("lightning.qubit", wires=self.wires)
        energy = qml.QNode(self.energy, device, diff_method="adjoint")
        slope = qml.grad(energy, argnums=0)
        start = self.spread * np.random.default_rng(0).normal(size=self.count)
        best = minimize(energy, start, jac=slope, method="L-BFGS-B", options={"maxfun": 40})
        return best.x, float(best.fun)


@cache
def molecule(symbols: str, spacing: float, count: int, electrons=None, orbitals=None, charge=0):
    """Hartree-Fock and the double excitations that each lower the energy of a chain most."""
    atoms = symbols.split()
    places = np.outer(np.arange(len(atoms)), [0, 0, spacing / BOHR])
    hamiltonian, wires = qml.qchem.molecular_hamiltonian(
        qml.qchem.Molecule(atoms, places, charge=charge),
        active_electrons=electrons,
        active_orbitals=orbitals,
    )
    electrons = electrons or len(atoms) - charge
    matrix, start = hamiltonian.sparse_matrix(range(wires)), 2**wires - 2 ** (wires - electrons)

    def lowest(excitation: list[int]) -> float:
        pair = [start, start ^ sum(1 << wires - 1 - wire for wire in excitation)]
        return np.linalg.eigvalsh(matrix[pair][:, pair].toarray())[0].round(8)

    doubles = sorted(qml.qchem.excitations(electrons, wires)[1], key=lowest)[:count]

    def gates(angles):
        qml.BasisState(qml.qchem.hf_state(electrons, wires), range(wires))
        for index, excitation in enumerate(doubles):
            qml.DoubleExcitation(angles[index], excitation)

    return Ansatz(hamiltonian, gates, len(doubles), symmetries="auto")


def _bonds(wires: int) -> list[tuple[int, int]]:
    return [(wire, wire + 1) for first in (0, 1) for wire in range(first, wires - 1, 2)]


def _ising(wires: int, field: float) -> qml.operation.Operator:
    couplings = [-(qml.Z(a) @ qml.Z(b)) for a, b in _bonds(wires)]
    return qml.sum(*couplings, *(-field * qml.X(wire) for wire in range(wires)))


def _xxz(wires: int, anisotropy: float) -> qml.operation.Operator:
    couplings = (qml.X, 1.0), (qml.Y, 1.0), (qml.Z, anisotropy)
    return qml.sum(*(c * p(a) @ p(b) for a, b in _bonds(wires) for p, c in couplings))


def _layers(hamiltonian: qml.operation.Operator, layers: int) -> Ansatz:
    wires = len(hamiltonian.wires)

    def gates(angles):
        for layer in range(layers + 1):
            for bond in _bonds(wires) if layer else ():
                qml.CNOT(bond)
            for wire in range(wires):
                qml.RY(angles[layer * wires + wire], wire)

    return Ansatz(hamiltonian, gates, wires * (layers + 1), spread=1.0)


@cache
def rotations(wires: int, layers: int, field: float) -> Ansatz:
    """Layers of RY and CNOT, for an Ising chain in this field."""
    return _layers(_ising(wires, field), layers)


@cache
def xxz_rotations(wires: int, layers: int, anisotropy: float = 1.0) -> Ansatz:
    """The same for an XXZ chain, which by default is Heisenberg's."""
    return _layers(_xxz(wires, anisotropy), layers)


@cache
def alternating(wires: int, layers: int, field: float) -> Ansatz:
    """An Ising chain's couplings and field in turns, as in QAOA."""

    def gates(angles):
        for wire in range(wires):
            qml.H(wire)
        for layer in range(layers):
            for bond in _bonds(wires):
                qml.IsingZZ(angles[2 * layer], bond)
            for wire in range(wires):
                qml.RX(angles[2 * layer + 1], wire)

    return Ansatz(_ising(wires, field), gates, 2 * layers, spread=0.3)


@cache
def exchanges(wires: int, layers: int, anisotropy: float = 1.0) -> Ansatz:
    """Singlets, and then layers of Heisenberg couplings, for an XXZ chain."""
    bonds = _bonds(wires)

    def gates(angles):
        for a, b in bonds[: wires // 2]:
            qml.X(a), qml.X(b), qml.H(a), qml.CNOT([a, b])
        for index, bond in enumerate(bonds[::-1] * layers):
            for gate in qml.IsingXX, qml.IsingYY, qml.IsingZZ:
                gate(angles[index], bond)

    return Ansatz(_xxz(wires, anisotropy), gates, layers * len(bonds), spread=0.3)


def _aer(pair: noise.QuantumError, single: noise.QuantumError) -> AerSimulator:
    model = noise.NoiseModel(["cz", "sx", "x", "rz"])
    model.add_all_qubit_quantum_error(pair, "cz")
    model.add_all_qubit_quantum_error(single, ["sx", "x"])
    return AerSimulator(noise_model=model)


def _coherent(angle: float) -> AerSimulator:
    pair = noise.coherent_unitary_error(RZZGate(angle).to_matrix())
    single = noise.coherent_unitary_error(RXGate(angle / 10).to_matrix())
    return _aer(pair.compose(noise.depolarizing_error(0.002, 2)), single)


def _damping(rate: float) -> AerSimulator:
    decay = noise.phase_amplitude_damping_error(rate, rate)
    return _aer(decay.tensor(decay), noise.amplitude_damping_error(rate / 10))


def _depolarising(rate: float) -> AerSimulator:
    return _aer(noise.depolarizing_error(rate, 2), noise.depolarizing_error(rate / 10, 1))


@cache
def backend(name: str):
    """A fake backend; or Aer with a kind of error and its size on CZ gates, as "damping 0.01"."""
    if name.startswith("Fake"):
        return getattr(fake_provider, name)()
    kind, strength = name.split()
    models = {"coherent": _coherent, "damping": _damping, "depolarising": _depolarising}
    return models[kind](float(strength))


@dataclass(frozen=True)
class Case:
    """An ansatz, which is made on demand, on a backend."""

    name: str
    make: Callable[[], Ansatz]
    chip: str = "FakeFez"

    def device(self, **options) -> qml.devices.Device:
        ansatz = self.make()
        inner = {"device": "qiskit.remote", "backend": backend(self.chip)}
        options = {"symmetries": ansatz.symmetries, **options}
        return qml.device("povm.qubit", wires=len(ansatz.wires), **inner, **options)

    def estimate(self, shots: int, **options) -> povm.Result:
        """One cold run at the best parameters."""
        ansatz = self.make()
        energy = qml.QNode(ansatz.energy, self.device(**options), shots=shots)
        return povm.estimate(energy)(ansatz.optimum[0])


H2, H4 = partial(molecule, "H H"), partial(molecule, "H H H H")
TABLE = [
    Case("H2 at 2 Å", partial(H2, 2.0, 1)),
    Case("H4 at 1 Å, two", partial(H4, 1.0, 2)),
    Case("H4 at 1 Å, six", partial(H4, 1.0, 6)),
    Case("H4 at 1 Å, ten", partial(H4, 1.0, 10)),
    Case("H4 at 1.6 Å, six", partial(H4, 1.6, 6)),
]
# The method was chosen on the table's cases and these.
CHOOSING = [
    *TABLE,
    Case("H2 at 0.74 Å", partial(H2, 0.74, 1)),
    Case("H4 at 1.6 Å, two", partial(H4, 1.6, 2)),
    Case("H4 at 1 Å, six", partial(H4, 1.0, 6), "coherent 0.03"),
    Case("H4 at 1.6 Å, six", partial(H4, 1.6, 6), "damping 0.002"),
    Case("H2 at 2 Å", partial(H2, 2.0, 1), "coherent 0.06"),
    Case("Ising 6, rotations", partial(rotations, 6, 3, 1.0)),
    Case("Ising 6, rotations", partial(rotations, 6, 3, 1.0), "damping 0.005"),
    Case("Heisenberg 6, rotations", partial(xxz_rotations, 6, 4)),
    Case("Heisenberg 6, rotations", partial(xxz_rotations, 6, 4), "coherent 0.03"),
    Case("Ising 6, alternating", partial(alternating, 6, 3, 1.0)),
    Case("Ising 6, alternating", partial(alternating, 6, 3, 1.0), "coherent 0.03"),
    Case("Heisenberg 6, exchanges", partial(exchanges, 6, 2)),
    Case("Heisenberg 6, exchanges", partial(exchanges, 6, 2), "damping 0.005"),
]
# So noisy that no correction can be trusted.
DROWNED = [
    Case("H2 at 2 Å", partial(H2, 2.0, 1), "depolarising 0.3"),
    Case("H2 at 2 Å", partial(H2, 2.0, 1), "damping 0.2"),
    Case("Heisenberg 4, exchanges", partial(exchanges, 4, 2), "depolarising 0.1"),
    Case("Heisenberg 4, exchanges", partial(exchanges, 4, 2), "damping 0.1"),
    Case("Ising 4, rotations", partial(rotations, 4, 4, 1.0), "depolarising 0.25"),
    Case("Ising 4, rotations", partial(rotations, 4, 4, 1.0), "damping 0.25"),
]


def held_out(seed: int) -> dict[str, list[Case]]:
    """Cases by kind, with random lengths, fields and noise. A new method needs a new seed."""
    rng, chips = np.random.default_rng(seed), cycle(["FakeFez", "FakeTorino", "FakeMarrakesh"])

    def on_fake(name: str, make: Callable, low: float, high: float) -> list[Case]:
        drawn = round(rng.uniform(low, high), 2)
        return [Case(name.format(drawn), partial(make, drawn), next(chips))]

    def on_all(*arguments) -> list[Case]:
        [case] = on_fake(*arguments)
        angle, rate = rng.uniform([0.015, 0.001], [0.05, 0.004])
        models = f"coherent {angle:.3f}", f"damping {rate:.4f}"
        return [case, *(replace(case, chip=model) for model in models)]

    h3 = partial(molecule, "H H H", count=4, charge=1)
    lih = partial(molecule, "Li H", count=2, electrons=2)
    beh2 = partial(molecule, "H Be H", count=4, electrons=4, orbitals=4)
    return {
        "near equilibrium": [
            *on_all("H2 at {} Å", partial(H2, count=1), 0.55, 1.0),
            *on_all("H3+ at {} Å", h3, 0.8, 1.1),
            *on_all("LiH at {} Å, 6 wires", partial(lih, orbitals=3), 1.4, 1.8),
            *on_all("H4 at {} Å, four", partial(H4, count=4), 0.75, 0.95),
            *on_fake("BeH2 at {} Å, 8 wires", beh2, 1.2, 1.4),
            *on_fake("LiH at {} Å, 12 wires", partial(lih, electrons=4), 1.4, 1.8),
        ],
        "stretched": [
            *on_all("H2 at {} Å", partial(H2, count=1), 1.3, 2.8),
            *on_all("H3+ at {} Å", h3, 1.5, 2.2),
            *on_all("LiH at {} Å, 6 wires", partial(lih, orbitals=3), 2.6, 3.4),
            *on_all("H4 at {} Å, five", partial(H4, count=5), 1.3, 2.0),
            *on_fake("H4 at {} Å, eight", partial(H4, count=8), 1.3, 2.0),
            *on_fake("LiH at {} Å, 10 wires", lih, 2.6, 3.4),
        ],
        "spin chains": [
            *on_all("Ising 4 at {}, rotations", partial(rotations, 4, 4), 0.6, 1.4),
            *on_all("Ising 8 at {}, rotations", partial(rotations, 8, 2), 0.6, 1.4),
            *on_all("Ising 7 at {}, alternating", partial(alternating, 7, 2), 0.6, 1.4),
            *on_all("XXZ 5 at {}, rotations", partial(xxz_rotations, 5, 3), 0.5, 1.5),
            *on_all("XXZ 4 at {}, exchanges", partial(exchanges, 4, 2), 0.5, 1.5),
            *on_fake("XXZ 8 at {}, exchanges", partial(exchanges, 8, 1), 0.5, 1.5),
            *on_fake("Ising 10 at {}, alternating", partial(alternating, 10, 1), 0.6, 1.4),
            *on_fake("Ising 12 at {}, rotations", partial(rotations, 12, 1), 0.6, 1.4),
        ],
    }
