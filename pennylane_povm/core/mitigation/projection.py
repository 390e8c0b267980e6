"""P O P and P as Pauli sums, whose ratio is an observable's value in a sector.

P is the mean of the stabiliser group, which doubles with each generator. Beyond a cap it is
replaced by random cosets of a small subgroup, whose mean is P on average.
"""

from dataclasses import replace
from functools import cached_property

import numpy as np

from .. import limits
from ..paulis.algebra import TOO_LARGE, all_terms, anticommute, bits_of, sandwiched
from ..paulis.stabilisers import Stabilisers
from ..paulis.sums import PauliSums, multiply_strings, unique_rows
from .sector import Sector

COSETS = 16  # their spread then has enough degrees of freedom for an error bar
_EXACT_TERMS = 2**13  # so many take about a second to design for
_CANDIDATES = 256  # random elements, of which the subgroup takes the best
# Each further generator of the subgroup halves the errors that are left to the cosets to cancel.
_SAMPLED_TERMS, _LEAST_SUBGROUP = 2**11, 2
# Beside the observables' scale. Enough for the settings to answer for them, too little to steer.
_SIDE_WEIGHT = 0.02


class Projection:
    """The expansions of some observables in a sector.

    Attributes:
        draws: the number of cosets whose mean stands for P; 1 if P is exact.
        mixed_values: the observables' values in the sector's maximally mixed state.
        scales: the size of each observable's largest term that varies within the sector.
    """

    def __init__(self, sector: Sector, sums: PauliSums) -> None:
        self.sector, self.sums, group = sector, sums, sector.stabilisers
        inner, projector = group.simplified(sums), sector.charge_projector
        self.scales = inner.largest
        if sector.charges:
            inner = group.simplified(sandwiched(inner, projector))
        self.mixed_values = inner.constants / projector.constants
        elements, signs = _cosets(group, len(inner.letters) + len(projector.letters) + 1)
        self.draws, self.size = signs.shape[0], signs.shape[1] * (len(projector.letters) + 1)
        terms = (len(inner.letters) + len(sums) * len(projector.letters)) * signs.size
        what = "Pauli terms in the projected observables"
        advice = TOO_LARGE if sector.charges else "Estimate them in parts, or use fewer symmetries."
        limits.require(terms, limits.PROJECTED_TERMS, what, advice)

        # Rows hold the coefficients of P O P and of P, for each observable and then for nothing.
        count, (own, weights, _) = len(sums) + 1, all_terms(projector)
        letters, coefficients, owners = all_terms(inner)
        letters = np.vstack([letters, np.tile(own, (count, 1))])
        owners = np.append(owners, np.arange(count).repeat(len(own)))
        pairs = np.zeros((len(owners), 2))
        pairs[: len(coefficients), 0] = coefficients
        pairs[len(coefficients) :, 1] = np.tile(weights, count)

        products, phases = multiply_strings(letters[:, None, None], elements)
        factors = (phases.real * signs / signs.shape[1]).reshape(len(owners), -1)
        cosets = np.arange(self.draws).repeat(signs.shape[1])
        products = products.reshape(-1, letters.shape[1])
        owners = np.add.outer(owners * self.draws, cosets).ravel()
        first, index = unique_rows(owners, products)
        self._letters, self._owners = products[first], owners[first]
        self._sandwich, self._projector = (
            np.bincount(index, (factors * column[:, None]).ravel()) for column in pairs.T
        )

    def centred(self, centres: np.ndarray) -> PauliSums:
        """P (O − centre) P for each observable and coset, and then P for each coset."""
        sums = self._centred(centres, 1.0)
        rounding = np.finfo(float).eps * 64 * np.abs(self._sandwich[self._letters.any(axis=1)])
        return sums.select(np.abs(sums.coefficients) > rounding)

    def targets(self, centres: np.ndarray, further: PauliSums | None) -> PauliSums:
        """What to design for. Its strings are the same for all centres."""
        scale = self.scales.max() or self.sums.largest.max() or 1.0
        parts = [self._centred(centres, _SIDE_WEIGHT * scale), self._unprojected]
        parts += [] if further is None else [further]
        parts[0] = replace(parts[0], coefficients=parts[0].coefficients / np.sqrt(self.draws))
        stacked = PauliSums.stacked(parts)
        return replace(stacked, constants=np.zeros(len(stacked)))

    @cached_property
    def _unprojected(self) -> PauliSums:
        """The observables' terms that projection removes, for the unmitigated value."""
        letters = np.vstack([self._letters, self.sums.letters])
        first, index = unique_rows(np.zeros(len(letters), int), letters)
        lost = self.sums.select(first[index[len(self._letters) :]] >= len(self._letters))
        return replace(lost, coefficients=_SIDE_WEIGHT * lost.coefficients)

    def _centred(self, centres: np.ndarray, weight_of_projector: float) -> PauliSums:
        slopes = np.append(-centres, weight_of_projector).repeat(self.draws)
        coefficients = self._sandwich + slopes[self._owners] * self._projector
        acts = self._letters.any(axis=1)
        constants = np.bincount(self._owners, coefficients * ~acts, len(slopes))
        return PauliSums(self._letters[acts], coefficients[acts], self._owners[acts], constants)


def _cosets(group: Stabilisers, terms: int) -> tuple[np.ndarray, np.ndarray]:
    """The strings (cosets, size, wires) and eigenvalues whose mean stands for the projector."""
    generators, rng = len(group), np.random.default_rng(0)  # fixed, for results to be repeatable
    basis = np.eye(generators, dtype=np.uint8)
    shifts = np.zeros((1, generators), np.uint8)
    if terms * 2**generators > _EXACT_TERMS:
        subgroup = _detecting_subgroup(group.canonical, rng)
        wanted = max((_SAMPLED_TERMS // (terms * COSETS)).bit_length() - 1, _LEAST_SUBGROUP)
        spare = rng.integers(2, size=(max(wanted - len(subgroup), 0), generators), dtype=np.uint8)
        subgroup = np.vstack([subgroup, spare])
        if 2**generators > COSETS * 2 ** len(subgroup):
            group, basis = group.canonical, subgroup
            shifts = rng.integers(2, size=(COSETS, generators), dtype=np.uint8)
    choices = bits_of(np.arange(2 ** len(basis)), len(basis)) @ basis % 2 ^ shifts[:, None]
    strings, signs = group.products(np.vstack(choices))
    return strings.reshape(*choices.shape[:2], -1), signs.reshape(choices.shape[:2])


def _detecting_subgroup(group: Stabilisers, rng: np.random.Generator) -> np.ndarray:
    """Few products of the generators that catch each one-wire error that the group does."""
    single = np.eye(group.letters.shape[1], dtype=np.uint8)
    syndromes = anticommute(group.letters, np.vstack([single, 2 * single, 3 * single]))
    missed, chosen = syndromes[:, syndromes.any(axis=0)].astype(int), list[np.ndarray]()
    while missed.size:
        candidates = rng.integers(2, size=(_CANDIDATES, len(group)))
        best = _improved(candidates[(candidates @ missed % 2).sum(axis=1).argmax()], missed)
        chosen.append(best)
        missed = missed[:, best @ missed % 2 == 0]
    return np.array(chosen, np.uint8).reshape(len(chosen), len(group))


def _improved(choice: np.ndarray, syndromes: np.ndarray) -> np.ndarray:
    """Add or drop one generator at a time, while that catches more errors."""
    while True:
        neighbours = np.vstack([choice, choice ^ np.eye(len(choice), dtype=int)])
        if not (best := (neighbours @ syndromes % 2).sum(axis=1).argmax()):
            return choice
        choice = neighbours[best]
