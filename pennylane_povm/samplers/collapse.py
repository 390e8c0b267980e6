"""Sampling rank-one POVMs from a state vector, one qubit after another.

Shots that agree so far share the collapsed state of the remaining qubits, which halves at each
step. An ancilla never enters the register: a stage is just the bras of its effects.
"""

import numpy as np

from ..compute import kernel, map_threads, thread_count

_HEAVY = 2**21  # amplitudes × shots


def sample_state(
    state: np.ndarray, bras: np.ndarray, settings: np.ndarray, rng: np.random.Generator
) -> np.ndarray:
    """Outcomes (shots, wires) for settings (shots, wires) and bras (wires, K, outcomes, 2)."""
    uniforms = rng.random(len(settings))
    outcomes = np.empty(settings.shape, np.uint8)
    amplitudes = np.array([state.real, state.imag], dtype=float)
    heavy = state.size * len(settings) > _HEAVY
    # Shots with near uniforms tend to agree, so this split repeats little work.
    part = (uniforms * (thread_count() if heavy else 1)).astype(np.uint8)
    map_threads(
        lambda shots: _collapse(amplitudes, bras, settings, uniforms, shots, outcomes),
        [np.flatnonzero(part == index) for index in range(int(part.max()) + 1)],
        heavy,
    )
    return outcomes


@kernel
def _collapse(
    amplitudes: np.ndarray,
    bras: np.ndarray,
    settings: np.ndarray,
    uniforms: np.ndarray,
    shots: np.ndarray,
    outcomes: np.ndarray,
) -> None:
    wires, bases, width = bras.shape[:3]
    # The state of n remaining qubits lies at [2^n, 2^(n+1)); depth-first order keeps it valid.
    real, imag = np.empty(2 << wires), np.empty(2 << wires)
    real[1 << wires :], imag[1 << wires :] = amplitudes[0], amplitudes[1]
    stack = np.zeros((wires * bases * width + 1, 4), np.int64)  # wire, code before it, low, high
    stack[0, 3], top = len(shots), 1
    bounds = np.zeros((bases, width + 1))
    ends = np.empty(bases * width, np.int64)
    codes, moved = np.empty(len(shots), np.int64), np.empty(len(shots), np.int64)
    while top:
        top -= 1
        wire, code, low, high = stack[top, 0], stack[top, 1], stack[top, 2], stack[top, 3]
        size = 1 << (wires - wire)
        if wire:
            k, b = divmod(code, width)
            _project(real, imag, size, bras[wire - 1, k, b, 0], bras[wire - 1, k, b, 1])
        upper, lower, cross = _top_qubit(real, imag, size)

        alone = high - low == 1
        for k in range(bases):
            if not alone or k == settings[shots[low], wire]:
                for b in range(width):
                    u, v = bras[wire, k, b, 0], bras[wire, k, b, 1]
                    probability = (u.real**2 + u.imag**2) * upper + (v.real**2 + v.imag**2) * lower
                    probability += 2 * (u * v.conjugate() * cross).real
                    bounds[k, b + 1] = bounds[k, b] + max(probability, 0.0)
        for position in range(low, high):
            shot = shots[position]
            k = np.int64(settings[shot, wire])
            # One uniform serves all wires: it is stretched to fill the interval that it fell in.
            point = min(uniforms[shot], 1 - 1e-15) * bounds[k, width]
            b = 0
            for edge in range(1, width):
                b += point >= bounds[k, edge]
            uniforms[shot] = (point - bounds[k, b]) / (bounds[k, b + 1] - bounds[k, b])
            outcomes[shot, wire], codes[position] = b, k * width + b

        if wire + 1 == wires:
            continue
        if alone:
            stack[top, 0], stack[top, 1] = wire + 1, codes[low]
            top += 1
            continue
        ends[:] = 0
        for position in range(low, high):
            ends[codes[position]] += 1
        start = low
        for code in range(bases * width):
            count, ends[code] = ends[code], start
            if count:
                stack[top, 0], stack[top, 1] = wire + 1, code
                stack[top, 2], stack[top, 3] = start, start + count
                top += 1
            start += count
        for position in range(low, high):
            moved[ends[codes[position]]] = shots[position]
            ends[codes[position]] += 1
        for position in range(low, high):
            shots[position] = moved[position]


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
