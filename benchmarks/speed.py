"""Time and memory beside the peers, all measured in this run.

python -m benchmarks.speed [PART ...]

Times are CPU seconds. Each part runs in a process of its own, after compilation.
PennyLane's shadows need 13 GB.
The povm-toolbox row needs `pip install povm-toolbox`. Memory is read as Linux reports it.
"""

import argparse
import importlib.util
import os
import re
import subprocess
import sys
import tempfile
import time
import tracemalloc
from pathlib import Path

import numba
import numpy as np
import pennylane as qml

import pennylane_povm as povm
from benchmarks import large
from benchmarks.problems import load_problem, random_ansatz_state
from benchmarks.report import print_header, print_row, rounded
from pennylane_povm.backends.simulation.collapse import sample_state
from pennylane_povm.core.estimation import weights
from pennylane_povm.core.estimation.blockwise import program_for
from pennylane_povm.core.povms.povm import POVM
from pennylane_povm.plugin.observables import to_pauli_sums

SHOTS = 100_000


def seconds(work, repeat: int = 1) -> float:
    """The CPU seconds of the fastest of `repeat` calls."""
    times = []
    for _ in range(repeat):
        start = time.process_time()
        work()
        times.append(time.process_time() - start)
    return min(times)


def megabytes(field: str) -> float:
    return int(re.search(rf"{field}:\s+(\d+)", Path("/proc/self/status").read_text())[1]) / 1024


def reset_peak_memory() -> None:
    Path("/proc/self/clear_refs").write_text("5")


def compare(work: str, ours: float, peer: str, theirs: float, unit: str = "s") -> None:
    print_row(
        [
            work,
            f"{rounded(ours)} {unit}",
            f"{peer}: {rounded(theirs)} {unit}",
            f"{rounded(theirs / ours)}× faster"
            if theirs > ours
            else f"{ours / theirs:.1f}× the time",
        ]
    )


def numpy_loop(bits, recipes, sums) -> float:
    factors = np.array([3.0 * (1 - 2 * bits.T) * (k == recipes.T) for k in range(3)], order="C")
    total = np.zeros(len(bits))
    for letters, coefficient in zip(sums.letters, sums.coefficients, strict=True):
        product = np.full(len(bits), coefficient)
        for wire in np.flatnonzero(letters):
            product *= factors[letters[wire] - 1, wire]
        total += product
    return total.mean() + sums.constants[0]


def toolbox_seconds(problem, shots: int) -> float:
    from povm_toolbox.library import ClassicalShadows
    from povm_toolbox.post_processor import POVMPostProcessor
    from povm_toolbox.sampler import POVMSampler
    from qiskit import QuantumCircuit
    from qiskit.primitives import StatevectorSampler
    from qiskit.quantum_info import SparsePauliOp

    count, terms = len(problem.wires), problem.hamiltonian.pauli_rep.items()
    operator = SparsePauliOp.from_sparse_list(
        [("".join(w.values()), list(w), c) for w, c in terms], count
    )
    job = POVMSampler(StatevectorSampler()).run(
        [QuantumCircuit(count)], shots=shots, povm=ClassicalShadows(count)
    )
    processor = POVMPostProcessor(job.result()[0])
    return seconds(lambda: processor.get_expectation_value(operator))


def estimation() -> None:
    problem = load_problem("LiH")
    hamiltonian, record = (
        problem.hamiltonian,
        problem.estimate(SHOTS, adapt=False, duals="canonical").record,
    )
    bits, recipes = record.outcomes.astype(np.int8), record.settings.astype(np.int8)
    sums = to_pauli_sums([hamiltonian], problem.wires)

    def estimate():
        return (
            povm.Record.from_samples(bits, recipes).estimate(hamiltonian, duals="canonical").value
        )

    assert np.isclose(estimate(), numpy_loop(bits, recipes, sums))
    ours, work = seconds(estimate, 10), "Estimate from bits and recipes, LiH, canonical duals"
    compare(work, ours, "NumPy loop", seconds(lambda: numpy_loop(bits, recipes, sums), 3))
    shadow = qml.ClassicalShadow(bits, recipes)
    compare(
        "The same", ours, "`ClassicalShadow.expval`", seconds(lambda: shadow.expval(hamiltonian))
    )
    if importlib.util.find_spec("povm_toolbox"):
        compare(
            "The same",
            ours,
            "povm-toolbox, from 500 shots",
            toolbox_seconds(problem, 500) * SHOTS / 500,
        )


@numba.njit(fastmath=True)
def _stream(sums, product, first, second, repeats):
    for _ in range(repeats):
        for lane in range(len(sums)):
            sums[lane] += 0.5 * product[lane] * first[lane] * second[lane]


def kernel() -> None:
    """The main kernel on one core, against its inner loop alone on data in the fastest cache."""
    sums = to_pauli_sums([load_problem("LiH").hamiltonian], range(12))
    program, rng = program_for(sums, tuple((wire,) for wire in range(12))), np.random.default_rng(0)
    codes, tables = rng.integers(6, size=(SHOTS, 12), dtype=np.uint8), rng.normal(size=12 * 6 * 4)
    steps = len(
        weights._steps(
            program.terms.indices, program.terms.first_rows, program._order, sums.coefficients
        )
    )
    ours = seconds(lambda: program.weights(sums.coefficients, tables, codes, 6), 10) / SHOTS / steps
    arrays = weights._aligned_rows(2_048 // weights.LANES).reshape(4, 512)
    limit = seconds(lambda: _stream(*arrays, 100_000), 5) / 512 / 100_000
    work = f"Main kernel, per shot and step ({steps:,} steps for {len(sums.letters)} terms)"
    print_row(
        [
            work,
            f"{1e9 * ours:.3f} ns",
            f"its bare loads and multiplies: {1e9 * limit:.3f} ns",
            f"{limit / ours:.0%} of the limit",
        ]
    )


def sampling() -> None:
    for wires, peer_shots in ((12, 10_000), (16, 1_000)):
        state, rng = random_ansatz_state(wires), np.random.default_rng(0)
        bras = np.array([stage.bras for stage in POVM.starting([povm.Projective()] * wires).stages])

        def sample(state=state, bras=bras, rng=rng):
            sample_state(state, bras, rng.integers(3, size=(SHOTS, len(bras)), dtype=np.uint8), rng)

        operations, shadow = (
            [qml.StatePrep(state, range(wires))],
            [qml.classical_shadow(range(wires))],
        )
        tape = qml.tape.QuantumScript(operations, shadow, shots=peer_shots)
        theirs = seconds(lambda tape=tape: qml.execute([tape], qml.device("default.qubit")))
        ours = 1e6 * seconds(sample, 3) / SHOTS
        compare(
            f"Sampling {wires} qubits, per shot",
            ours,
            "`qml.classical_shadow`",
            1e6 * theirs / peer_shots,
            "µs",
        )


def whole_job() -> None:
    problem = load_problem("LiH")
    result = problem.estimate(SHOTS, seed=0)
    reset_peak_memory()  # finding the ground state is not part of the job
    ours = seconds(lambda: problem.estimate(SHOTS, seed=1), 2)
    work = f"Whole default job, LiH, peak {megabytes('VmHWM'):.0f} MB"
    plain = qml.device("default.qubit", wires=problem.wires)
    compare(
        work, ours, "`qml.shadow_expval`", seconds(problem.qnode(plain, SHOTS, qml.shadow_expval))
    )
    with qml.Tracker(plain) as tracker:
        problem.qnode(plain, 1)()
    per_group = round(problem.grouped_cost / result.stderr**2 / tracker.totals["shots"])
    compare(
        "The same",
        ours,
        "grouped `qml.expval` to equal precision",
        seconds(problem.qnode(plain, per_group), 2),
    )


def scaling() -> None:
    def job(terms: int, shots: int, count: int) -> tuple[float, float]:
        observable, angles, _ = large.synthetic(20, terms)
        observables = [observable, *large.reweighted(observable, count - 1)]
        start = time.process_time()
        record = large.measure(observables, angles, shots)
        record.estimate(observables)
        elapsed = time.process_time() - start
        tracemalloc.start()
        record.estimate(observables)
        peak = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        return elapsed, peak / 2**20

    job(1_000, 50_000, 1)
    time_before, memory_before = job(1_000, 300_000, 1)
    larger = {
        "shots": (1_000, 3_000_000, 1),
        "terms": (10_000, 300_000, 1),
        "observables": (1_000, 300_000, 10),
    }
    for name, size in larger.items():
        elapsed, memory = job(*size)
        print_row(
            [
                f"Ten times the {name} (20 qubits, 1,000 terms, 300,000 shots)",
                f"{rounded(elapsed)} s, {memory:.0f} MB to estimate",
                f"before: {rounded(time_before)} s, {memory_before:.0f} MB",
                f"{elapsed / time_before:.1f}× the time",
            ]
        )


def fifty_qubits() -> None:
    observable, angles, exact = large.synthetic(50, 100_000)
    start = time.process_time()
    result = large.measure([observable], angles, 1_000_000).estimate(observable)
    ours = f"{time.process_time() - start:.0f} s, peak {megabytes('VmHWM'):,.0f} MB"
    print_row(
        [
            "50 qubits, 100,000 terms, 1,000,000 shots, whole job",
            ours,
            f"exact {exact:.4f}",
            f"{result.value:.4f} ± {result.stderr:.4f}",
        ]
    )


def qiskit() -> None:
    from qiskit_ibm_runtime.fake_provider import FakeHanoiV2

    from pennylane_povm.backends.pennylane.qiskit_devices import QiskitDeviceSampler

    rng, hamiltonian = np.random.default_rng(0), load_problem("H2").hamiltonian
    ansatz = [qml.X(0), qml.X(1), qml.DoubleExcitation(0.2, range(4))]
    plain = qml.device("qiskit.remote", wires=4, backend=FakeHanoiV2())
    tapes = [
        qml.tape.QuantumScript(
            [*ansatz, *(qml.Rot(*rng.random(3), w) for w in range(4))], [qml.sample()], shots=10
        )
        for _ in range(11)
    ]
    qml.execute(tapes[:1], plain)
    theirs = seconds(lambda: qml.execute(tapes[1:], plain)) / 10
    load_problem("H2").estimate(40_000)
    device = povm.with_povm(plain, calibrate=False, shots_per_setting=10)
    device.sampler = QiskitDeviceSampler(plain)  # jobs, as on hardware
    tape = qml.tape.QuantumScript(ansatz, [qml.expval(hamiltonian)], shots=40_000)
    ours = seconds(lambda: qml.execute([tape], device)) / 4_000
    compare(
        "FakeHanoiV2 by jobs, H2, per setting of 10 shots",
        1e3 * ours,
        "a tape each",
        1e3 * theirs,
        "ms",
    )


START_UP = """
import time
start = time.process_time()
import pennylane as qml
middle = time.process_time()
import pennylane_povm
end = time.process_time()
circuit = lambda: qml.expval(qml.X(0) @ qml.X(1) + qml.Z(0))
qml.QNode(circuit, qml.device("povm.qubit"), shots=1000)()
print(middle - start, end - middle, time.process_time() - end)
"""


def start_up() -> None:
    with tempfile.TemporaryDirectory() as cache:
        command, environment = (
            [sys.executable, "-c", START_UP],
            os.environ | {"NUMBA_CACHE_DIR": cache},
        )
        first, *later = (
            np.array(subprocess.check_output(command, env=environment).split(), float)
            for _ in range(4)
        )
    theirs, ours, call = np.min(later, axis=0)
    print_row(
        [
            "Import after PennyLane",
            f"{ours:.2f} s",
            f"PennyLane's own: {theirs:.2f} s",
            f"{ours / theirs:.0%} of it",
        ]
    )
    print_row(
        [
            "First call in a process",
            f"{call:.2f} s",
            f"with compilation, once: {first[2]:.1f} s",
            "",
        ]
    )


PARTS = {
    part.__name__: part
    for part in (
        estimation,
        kernel,
        sampling,
        whole_job,
        scaling,
        fifty_qubits,
        qiskit,
        start_up,
    )
}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", metavar="PART", help=", ".join(PARTS))
    parts = parser.parse_args().parts or list(PARTS)
    if len(parts) == 1:
        PARTS[parts[0]]()
        return
    print_header("Work", "Ours", "Beside", "Outcome")
    for name in parts:
        subprocess.run([sys.executable, "-m", "benchmarks.speed", name], check=True)


if __name__ == "__main__":
    main()
