"""The time of noisy simulation, beside the plain device and beside noiseless sampling.

python -m benchmarks.noisy_speed [PART ...]

Times are CPU seconds of all threads, after compilation. Devices are new, except where noted.
"""

import argparse
import time

import numpy as np
import pennylane as qml
from qiskit_aer import noise as aer_noise
from qiskit_ibm_runtime.fake_provider import FakeFez

import pennylane_povm as povm
from benchmarks.problems import chain, random_ansatz_state
from benchmarks.report import print_header, print_row, rounded
from pennylane_povm.backends.choice import sampler_for
from pennylane_povm.core.engine.journal import Journal
from pennylane_povm.core.povms.povm import POVM
from pennylane_povm.core.povms.request import Request

FLIPS = 0.015
DEPOLARISING = 0.005
SHOTS = 20_000
SETTINGS = 2_000


def cpu_seconds(work) -> float:
    """The lesser of two calls, as the first may compile."""
    times = []
    for _ in range(2):
        start = time.process_time()
        work()
        times.append(time.process_time() - start)
    return min(times)


def mixed_noise(gates: bool = True) -> qml.NoiseModel:
    def on_each_wire(channel, rate):
        return lambda op, **_: [channel(rate, wire) for wire in op.wires]

    excitation = qml.noise.op_eq(qml.DoubleExcitation)
    readout = qml.noise.meas_eq(qml.sample) | qml.noise.meas_eq(qml.expval)
    return qml.NoiseModel(
        {excitation: on_each_wire(qml.DepolarizingChannel, DEPOLARISING)} if gates else {},
        {readout: on_each_wire(qml.BitFlip, FLIPS)},
    )


def qiskit_noise(gates: bool = True) -> aer_noise.NoiseModel:
    model = aer_noise.NoiseModel()
    model.add_all_qubit_readout_error([[1 - FLIPS, FLIPS], [FLIPS, 1 - FLIPS]])
    if gates:
        model.add_all_qubit_quantum_error(aer_noise.depolarizing_error(DEPOLARISING, 2), "cx")
        model.add_all_qubit_quantum_error(aer_noise.depolarizing_error(DEPOLARISING / 10, 1), "sx")
    return model


DEVICES = {
    "default.mixed": lambda: {"device": "default.mixed", "noise_model": mixed_noise()},
    "qiskit.aer": lambda: {"device": "qiskit.aer", "noise_model": qiskit_noise()},
    "FakeFez": lambda: {"device": "qiskit.remote", "backend": FakeFez()},
}
ANGLES = np.array([0.2, 0.1])


def h4_gates(angles) -> list:
    return [
        qml.BasisState(np.repeat([1, 0], 4), range(8)),
        qml.DoubleExcitation(angles[0], [2, 3, 4, 5]),
        qml.DoubleExcitation(angles[1], [0, 1, 6, 7]),
    ]


def h4_energy(device, hamiltonian, shots: int) -> qml.QNode:
    def circuit(angles):
        h4_gates(angles)
        return qml.expval(hamiltonian)

    return qml.QNode(circuit, device, shots=shots)


def energy() -> None:
    hamiltonian = chain("H H H H", 1.0)

    def ours(name: str) -> povm.Result:
        device = qml.device("povm.qubit", wires=8, seed=1, **DEVICES[name]())
        return povm.estimate(h4_energy(device, hamiltonian, SHOTS))(ANGLES)

    plain = qml.add_noise(qml.device("default.mixed", wires=8), mixed_noise())
    with qml.Tracker(plain) as tracker:
        h4_energy(plain, hamiltonian, 1)(ANGLES)
    in_all = SHOTS + ours("default.mixed").calibration_shots
    peer = h4_energy(plain, hamiltonian, in_all // tracker.totals["shots"])
    theirs = cpu_seconds(lambda: peer(ANGLES))
    print_header("H4, 20,000 shots", "Time", f"Over plain default.mixed ({rounded(theirs)} s)")
    for name in DEVICES:
        seconds = cpu_seconds(lambda name=name: ours(name))
        print_row([name, f"{rounded(seconds)} s", f"{seconds / theirs:.2f}×"])


def sample(sampler, gates, wires: int, shots: int) -> None:
    """A sampler's work for one round of 2,000 random Pauli settings with very unequal shots."""
    rng, stages = np.random.default_rng(0), POVM.starting([povm.Projective()] * wires).stages
    settings = rng.integers(3, size=(SETTINGS, wires), dtype=np.uint8)
    shares = 1 / np.arange(1, SETTINGS + 1)
    repeats = 1 + rng.multinomial(shots - SETTINGS, shares / shares.sum())
    request = Request(sampler.place(gates, range(wires), {}), stages, settings, repeats)
    sampler.run([request], rng, Journal())
    sampler.workload([request])


def sampling_seconds(make_device, gates, wires: int, shots: int) -> float:
    return cpu_seconds(lambda: sample(sampler_for(make_device()), gates, wires, shots))


def new_angles() -> None:
    """One more circuit of a VQE, on a device that has seen its structure."""
    print_header("H4 with new angles, sampling alone", "10,000 shots", "1,000,000 shots")
    rng = np.random.default_rng(0)
    for name, options in {"default.qubit": dict, **DEVICES}.items():
        sampler, row = qml.device("povm.qubit", wires=8, **options()).sampler, [name]
        for shots in (10_000, 1_000_000):
            seconds = cpu_seconds(
                lambda s=sampler, n=shots: sample(s, h4_gates(rng.random(2)), 8, n)
            )
            row.append(f"{rounded(seconds)} s")
        print_row(row)


def readout() -> None:
    print_header("StatePrep, sampling alone", "Noiseless", "default.mixed", "qiskit.aer")
    for wires, shots in ((12, 100_000), (12, 1_000_000), (16, 100_000), (16, 1_000_000)):
        gates = [qml.StatePrep(random_ansatz_state(wires), range(wires))]
        devices = (
            lambda: qml.device("default.qubit"),
            lambda: qml.add_noise(qml.device("default.mixed"), mixed_noise(gates=False)),
            lambda n=wires: qml.device("qiskit.aer", wires=n, noise_model=qiskit_noise(False)),
        )
        times = [sampling_seconds(device, gates, wires, shots) for device in devices]
        print_row([f"{wires} qubits, {shots:,} shots", *(f"{rounded(t)} s" for t in times)])


def gate_noise() -> None:
    print_header("Two noisy layers of CNOTs, sampling alone", "qiskit.aer, 20,000 shots")
    for wires in (8, 10, 12, 14, 16):
        weights = np.random.default_rng(0).uniform(0, 2 * np.pi, (2, wires, 3))
        seconds = sampling_seconds(
            lambda n=wires: qml.device("qiskit.aer", wires=n, noise_model=qiskit_noise()),
            [qml.StronglyEntanglingLayers(weights, range(wires))],
            wires,
            SHOTS,
        )
        print_row([f"{wires} qubits", f"{rounded(seconds)} s"])


PARTS = {part.__name__: part for part in (energy, new_angles, readout, gate_noise)}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", metavar="PART", help=", ".join(PARTS))
    for name in parser.parse_args().parts or PARTS:
        PARTS[name]()
        print()


if __name__ == "__main__":
    main()
