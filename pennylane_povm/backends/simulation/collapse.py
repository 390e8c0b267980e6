"""Sampling rank-one POVMs from a state vector, one qubit after another.

Shots that agree so far share the collapsed state of the remaining qubits, which halves at each
step. An ancilla never enters the register: a stage is just the bras of its effects.
"""

import numpy as np

from pennylane_povm.core.compute import kernel, map_threads, ordered_kernel, thread_count

_HEAVY = 2**21  # amplitudes × shots
_BITS_PER_UNIFORM = 32  # of its 53 that outcomes may use up, so that the last is still fair


def sample_state(
    state: np.ndarray, bras: np.ndarray, settings: np.ndarray, rng: np.random.Generator
) -> np.ndarray:
    """Outcomes (shots, wires) for settings (shots, wires) and bras (wires, K, outcomes, 2)."""
    return sample_mixture(state[None], np.array([len(settings)]), bras, settings, rng)


def sample_mixture(
    states: np.ndarray,
    counts: np.ndarray,
    bras: np.ndarray,
    settings: np.ndarray,
    rng: np.random.Generator,
) -> np.ndarray:
    """As `sample_state`, where the next `counts[r]` shots measure `states[r]`.

    States need not be normalised. Their qubits beyond the wires of `bras` are traced out.
    """
    wires, _, width, _ = bras.shape
    span = _BITS_PER_UNIFORM // max(1, (width - 1).bit_length())
    uniforms = rng.random((-(-wires // span), len(settings)))
    outcomes = np.empty(settings.shape, np.uint8)
    states, bras = np.ascontiguousarray(states, complex), np.ascontiguousarray(bras, complex)
    heavy = states.shape[1] * len(settings) > _HEAVY
    # Shots with near uniforms tend to agree, so this split repeats little work.
    parts = thread_count() if heavy else 1
    part = (uniforms[0] * parts).astype(np.uint16)

    def collapse(shots: np.ndarray) -> None:
        ends = np.searchsorted(shots, counts.cumsum())
        _collapse(states, ends, bras, settings, uniforms, span, shots, outcomes)

    map_threads(collapse, [np.flatnonzero(part == index) for index in range(parts)], heavy)
    return outcomes


@ordered_kernel
def _collapse(
    states: np.ndarray,
    state_ends: np.ndarray,
    bras: np.ndarray,
    settings: np.ndarray,
    uniforms: np.ndarray,
    span: int,
    shots: np.ndarray,
    outcomes: np.ndarray,
) -> None:
    wires, bases, width = bras.shape[:3]
    full = states.shape[1]
    # The state of n remaining qubits lies at [2^n, 2^(n+1)); depth-first order keeps it valid.
    real, imag = np.empty(2 * full), np.empty(2 * full)
    # A node is a wire, the code before it (at wire 0, the state), and its range of `shots`.
    stack, top = np.empty((len(states) + wires * bases * width, 4), np.int64), 0
    for state in range(len(states)):
        low = state_ends[state - 1] if state else 0
        if state_ends[state] > low:
            stack[top, 0], stack[top, 1] = 0, state
            stack[top, 2], stack[top, 3] = low, state_ends[state]
            top += 1
    # A node touches only the bases and codes that its shots have, as there may be hundreds.
    bounds, bounds_node, node = np.zeros((bases, width + 1)), np.zeros(bases, np.int64), 0
    ends, seen = np.zeros(bases * width, np.int64), np.empty(bases * width, np.int64)
    codes, moved = np.empty(len(shots), np.int64), np.empty(len(shots), np.int64)
    while top:
        top, node = top - 1, node + 1
        wire, code, low, high = stack[top, 0], stack[top, 1], stack[top, 2], stack[top, 3]
        size, draw = full >> wire, 0 if wire < span else wire // span
        if wire:
            k, b = divmod(code, width)
            _project(real, imag, size, bras[wire - 1, k, b, 0], bras[wire - 1, k, b, 1])
        else:
            for i in range(full):
                real[full + i], imag[full + i] = states[code, i].real, states[code, i].imag
        upper, lower, cross = _top_qubit(real, imag, size)

        for position in range(low, high):
            shot = shots[position]
            k = np.int64(settings[shot, wire])
            if bounds_node[k] != node:
                bounds_node[k] = node
                for b in range(width):
                    u, v = bras[wire, k, b, 0], bras[wire, k, b, 1]
                    probability = (u.real**2 + u.imag**2) * upper + (v.real**2 + v.imag**2) * lower
                    probability += 2 * (u * v.conjugate() * cross).real
                    bounds[k, b + 1] = bounds[k, b] + max(probability, 0.0)
            # A uniform serves `span` wires: it is stretched to fill the interval that it fell in.
            point = min(uniforms[draw, shot], 1 - 1e-15) * bounds[k, width]
            b = 0
            for edge in range(1, width):
                b += point >= bounds[k, edge]
            uniforms[draw, shot] = (point - bounds[k, b]) / (bounds[k, b + 1] - bounds[k, b])
            outcomes[shot, wire], codes[position] = b, k * width + b

        if wire + 1 == wires:
            continue
        if high - low == 1:
            stack[top, 0], stack[top, 1] = wire + 1, codes[low]
            top += 1
            continue
        distinct = 0
        for position in range(low, high):
            if ends[codes[position]] == 0:
                seen[distinct] = codes[position]
                distinct += 1
            ends[codes[position]] += 1
        start = low
        for index in range(distinct):
            code = seen[index]
            count, ends[code] = ends[code], start
            stack[top, 0], stack[top, 1] = wire + 1, code
            stack[top, 2], stack[top, 3] = start, start + count
            top, start = top + 1, start + count
        for position in range(low, high):
            moved[ends[codes[position]]] = shots[position]
            ends[codes[position]] += 1
        for position in range(low, high):
            shots[position] = moved[position]
        for index in range(distinct):
            ends[seen[index]] = 0


@kernel
def _project(real: np.ndarray, imag: np.ndarray, size: int, u: complex, v: complex) -> None:
    """Apply the bra (u, v) to the top qubit of the state that has 2 × size amplitudes."""
    n = np.uint64(size)  # unsigned indices need no wrap-around test, so the loop vectorises
    for i in range(n):
        zero, one = n + n + i, n + n + n + i
        a, b, c, d = real[zero], imag[zero], real[one], imag[one]
        real[n + i] = u.real * a - u.imag * b + v.real * c - v.imag * d
        imag[n + i] = u.real * b + u.imag * a + v.real * d + v.imag * c


@kernel
def _top_qubit(real: np.ndarray, imag: np.ndarray, size: int) -> tuple[float, float, complex]:
    """ρ_00, ρ_11 and ρ_01 of the top qubit, not normalised."""
    upper = lower = cross_real = cross_imag = 0.0
    n, half = np.uint64(size), np.uint64(size // 2)
    for i in range(half):
        a, b, c, d = real[n + i], imag[n + i], real[n + half + i], imag[n + half + i]
        upper += a * a + b * b
        lower += c * c + d * d
        cross_real += a * c + b * d
        cross_imag += b * c - a * d
    return upper, lower, complex(cross_real, cross_imag)
