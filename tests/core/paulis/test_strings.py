"""Pauli strings as arrays, and block-diagonal matrices, against dense matrices."""

from functools import reduce

import numpy as np
from hypothesis import given
from hypothesis import strategies as st
from scipy.linalg import block_diag

from pennylane_povm.core.estimation.block_diagonal import BlockDiagonal, diagonal_entries
from pennylane_povm.core.paulis.matrices import PAULIS
from pennylane_povm.core.paulis.sums import (
    find_mismatches,
    multiply_strings,
    pack,
    product_phases,
    unique_rows,
    unpack,
)

seeds = st.integers(0, 2**32)


@given(seeds)
def test_products_of_strings(seed):
    left, right = np.random.default_rng(seed).integers(4, size=(2, 3), dtype=np.uint8)
    letters, phase = multiply_strings(left, right)
    a, b, product = (reduce(np.kron, PAULIS[own]) for own in (left, right, letters))
    np.testing.assert_allclose(a @ b, phase * product)
    np.testing.assert_allclose(a @ b, 1j ** product_phases(left[None], right[None]) * product)


@given(seeds, st.sampled_from([1, 5, 32, 33, 70]))
def test_packed_settings_see_what_plain_letters_do(seed, wires):
    rng = np.random.default_rng(seed)
    setting = rng.integers(1, 4, size=(1, wires), dtype=np.uint8)
    letters = setting * (rng.random((40, wires)) < 0.5)
    letters[np.arange(20), rng.integers(wires, size=20)] = rng.integers(4, size=20)
    mismatches = np.empty(40, np.uint64)
    find_mismatches(pack(setting).codes[:, 0].copy(), *pack(letters), mismatches)
    seen = np.all((letters == 0) | (letters == setting), axis=1)
    np.testing.assert_array_equal(mismatches == 0, seen)
    np.testing.assert_array_equal(unpack(pack(letters).codes, wires), letters)


@given(seeds, st.sampled_from([2, 5, 56, 57, 62, 63]))
def test_unique_rows_sort_by_key_then_row(seed, wires):
    table = np.random.default_rng(seed).integers(2, size=(25, 1 + wires), dtype=np.uint8)
    table = np.tile(table, (2, 1))
    first, index = unique_rows(table[:, 0], table[:, 1:])
    np.testing.assert_array_equal(first, np.unique(table, axis=0, return_index=True)[1])
    np.testing.assert_array_equal(table[first][index], table)


@given(seeds)
def test_block_diagonal_matrices(seed):
    rng = np.random.default_rng(seed)
    sizes = rng.integers(1, 12, size=4)
    blocks = [np.atleast_2d(np.cov(rng.normal(size=(size, 30)))) for size in sizes]
    starts, vector = np.append(0, sizes.cumsum()), rng.normal(size=sizes.sum())
    matrix, dense = BlockDiagonal(starts, np.concatenate(blocks, axis=None)), block_diag(*blocks)
    for found in (matrix.inverse() @ vector, matrix.solve(vector)):
        np.testing.assert_allclose(found, np.linalg.solve(dense, vector))
    np.testing.assert_array_equal(matrix.entries[diagonal_entries(starts)], np.diag(dense))
