"""The loop over shots × terms: ω(m) = Σ_t a_t Π_B table_B[m_B, piece of P_t on B].

Shots go through in short runs, one per vector lane, so memory is independent of shots × terms.
Terms are sorted, so that each reuses the product of the pieces it shares with the one before.
"""

import numpy as np

from ..compute import kernel
from ..paulis.sums import unique_rows
from .blocks import block_codes
from .duals import BlockTerms

LANES = 64  # shots of a run; their rows stay in the processor's cache


class Program:
    """Computes weights for one list of terms, with any coefficients and dual tables."""

    def __init__(self, terms: BlockTerms, owners: np.ndarray, observables: int) -> None:
        self.terms, self.observables = terms, observables
        self._owners = owners
        _, rank = unique_rows(np.zeros(len(owners), int), terms.indices)
        self._order = np.argsort(rank, kind="stable")
        self._wires = np.array([(*block, -1, -1, -1)[:4] for block in terms.blocks])

    def plain_weights(
        self, coefficients: np.ndarray, tables: np.ndarray, codes: np.ndarray, width: int
    ) -> np.ndarray:
        """The same as `weights` in NumPy, with memory for all shots × terms."""
        terms, products = self.terms, np.tile(coefficients, (len(codes), 1))
        for block, pieces, indices in zip(terms.blocks, terms.pieces, terms.indices.T, strict=True):
            table, tables = np.split(tables, [width ** len(block) * len(pieces)])
            factors = table.reshape(-1, len(pieces))[block_codes(codes, block, width)][:, indices]
            products *= np.where(indices > 0, factors, 1)
        weights = np.zeros((self.observables, len(codes)))
        np.add.at(weights, self._owners, products.T)
        return weights

    def weights(
        self, coefficients: np.ndarray, tables: np.ndarray, codes: np.ndarray, width: int
    ) -> np.ndarray:
        """ω as (observables, shots), for codes (shots, wires) below `width`."""
        rows = self.terms.first_rows
        steps = _steps(self.terms.indices, rows, self._order, coefficients)
        terms = steps[:, 3]
        factors, owners = coefficients.take(terms), self._owners.take(terms)
        return _weights(
            steps, factors, owners, self.observables, self._wires, rows, tables, codes, width
        )


@kernel
def _steps(
    indices: np.ndarray, first_rows: np.ndarray, order: np.ndarray, coefficients: np.ndarray
) -> np.ndarray:
    """Steps (depth, row, row, term) that multiply the product stored at a depth by two pieces.

    The result is added to the term's observable, or stored one deeper if the term is -1.
    Row 0 holds ones, and fills up a term with an odd number of pieces.
    """
    blocks = indices.shape[1]
    steps = np.empty((len(order) * (blocks // 2 + 1), 4), np.int32)
    path, stored = np.empty(blocks + 2, np.int64), np.empty(blocks + 2, np.int64)
    count = valid = 0
    for term in order:
        if coefficients[term] == 0:
            continue
        length = 0
        for block in range(blocks):
            if indices[term, block]:
                path[length] = first_rows[block] + indices[term, block]
                length += 1
        path[length] = path[length + 1] = 0
        last = max(length - 1, 0) // 2
        for depth in range(last + 1):
            first, second = path[2 * depth], path[2 * depth + 1]
            known = depth < valid and stored[2 * depth] == first and stored[2 * depth + 1] == second
            if depth == last or not known:
                steps[count, 0], steps[count, 1], steps[count, 2] = depth, first, second
                steps[count, 3] = term if depth == last else -1
                count += 1
                if depth < last:
                    stored[2 * depth], stored[2 * depth + 1], valid = first, second, depth + 1
    return steps[:count].copy()


@kernel
def _aligned_rows(count: int) -> np.ndarray:
    """Ones (count, LANES) that start on a cache line: a load across two lines costs double."""
    buffer = np.ones(count * LANES + 8)
    start = -np.int64(buffer.ctypes.data) % 64 // 8
    return buffer[start : start + count * LANES].reshape(count, LANES)


@kernel
def _weights(
    steps: np.ndarray,
    factors: np.ndarray,
    owners: np.ndarray,
    observables: int,
    wires: np.ndarray,
    first_rows: np.ndarray,
    tables: np.ndarray,
    codes: np.ndarray,
    width: int,
) -> np.ndarray:
    """Each step that ends a term has that term's coefficient in `factors`, and its owner."""
    weights, entries = np.empty((observables, len(codes))), np.empty(LANES, np.uint32)
    rows = _aligned_rows(first_rows[-1])
    products = _aligned_rows(len(wires) + 1)
    sums = _aligned_rows(observables)
    for start in range(0, len(codes), LANES):
        lanes = min(LANES, len(codes) - start)
        first_entry = 0
        for block in range(len(wires)):
            first, pieces = first_rows[block], first_rows[block + 1] - first_rows[block]
            stride = pieces
            for lane in range(lanes):
                entries[lane] = first_entry
            for position in range(3, -1, -1):
                wire = wires[block, position]
                if wire >= 0:
                    for lane in range(lanes):
                        entries[lane] += stride * codes[np.uint64(start + lane), np.uint64(wire)]
                    stride *= width
            first_entry += stride
            for piece in range(1, pieces):  # no step reads an identity but row 0, which stays
                row, column = np.uint64(first + piece), np.uint64(piece)
                for lane in range(lanes):
                    rows[row, lane] = tables[entries[lane] + column]
        sums[:] = 0.0
        for step in range(len(steps)):
            depth, i, j = (
                np.uint64(steps[step, 0]),
                np.uint64(steps[step, 1]),
                np.uint64(steps[step, 2]),
            )
            if steps[step, 3] < 0:
                deeper = depth + np.uint64(1)
                for lane in range(LANES):
                    products[deeper, lane] = products[depth, lane] * rows[i, lane] * rows[j, lane]
            else:
                owner, factor = np.uint64(owners[step]), factors[step]
                for lane in range(LANES):
                    sums[owner, lane] += (
                        factor * products[depth, lane] * rows[i, lane] * rows[j, lane]
                    )
        for observable in range(observables):
            for lane in range(lanes):
                weights[observable, start + lane] = sums[observable, lane]
    return weights
