"""Dividing observables among a round's settings, so that the variance in the model is least.

Each fixed setting, and each component of the random ones, estimates a part. The parts always sum
to the observable, so a wrong model costs shots and nothing else.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy.sparse import csr_array

from .block_diagonal import BlockDiagonal, diagonal_entries, first_entries
from .blockwise import RESERVE_WORTH, RandomTerms, RandomWeigher
from .dephased import model_terms
from .features import FixedWeigher
from .groups import Groups, group_terms, resting_letters
from .pauli_settings import PauliInformation
from .paulis import PauliSums
from .rounds import Round, Training
from .sensitivity import turning_gradients
from .states import StateModel

_TINY = np.finfo(float).tiny
_LEAST_HITS = 2.0  # with fewer on average, a term is missed altogether one time in seven


class UncoveredError(ValueError):
    """No setting measures a term."""

    def __init__(self, letters: np.ndarray) -> None:
        super().__init__(letters)
        self.letters = letters


@dataclass(frozen=True, eq=False)
class Split:
    """The weights of one fold."""

    random: RandomWeigher | None
    fixed: FixedWeigher | None
    unseen: np.ndarray  # (observables,) the squared size of what the shots all but miss
    # If the fixed bases are skewed: the derivative in their directions, (wires, K, 3, observables).
    turning: np.ndarray | None = None


def unseen_squares(terms: PauliSums, hits: np.ndarray) -> np.ndarray:
    """The sample variance knows nothing of terms that hardly any shot measured."""
    return np.bincount(terms.owners, (hits < _LEAST_HITS) * terms.coefficients**2, len(terms))


def split_whole(measured: Round, model: StateModel, sums: PauliSums) -> Split:
    """For a round with one product POVM, which estimates everything."""
    random = RandomTerms(measured, model, sums)
    return Split(random.weigher(sums.coefficients[None]), None, unseen_squares(sums, random.hits))


def split_grouped(measured: Round, training: Training, model: StateModel, sums: PauliSums) -> Split:
    """For Pauli settings and mixtures: generalised least squares within groups of terms."""
    groups, fixed = _groups(measured, model, sums), measured.fixed
    terms, starts, lumps = groups.sums, groups.starts, list(groups.lumps)
    total, hits = np.zeros(first_entries(starts)[-1]), np.zeros(len(terms.coefficients))
    if measured.random:
        random = RandomTerms(measured, model, terms)
        informations = random.informations(starts, RESERVE_WORTH if fixed else 1.0)
        for information in informations:
            information.entries[diagonal_entries(starts)[lumps]] = 0  # theirs is not the stand-in's
            total += information.entries
        hits += random.hits
    if fixed:
        predicted = model_terms(groups, training, model.bloch, measured.axes)
        seen = PauliInformation(groups, predicted.covariance, fixed.settings + 1, fixed.expected)
        total += seen.total(fixed.expected)
        hits += np.bincount(seen.terms, fixed.expected[seen.settings], len(hits))
    if (missing := np.abs(terms.coefficients) * (hits == 0)).any():
        raise UncoveredError(terms.letters[missing.argmax()])
    total[diagonal_entries(starts)[hits == 0]] = 1  # ghosts that nothing sees
    multipliers = BlockDiagonal(starts, total).solve(terms.coefficients)

    # Each term's heaviest source takes the rounding errors, so that its parts sum exactly.
    rest, weigher, unseen = terms.coefficients.copy(), None, unseen_squares(terms, hits)
    if measured.random:
        random_parts = np.array([information @ multipliers for information in informations])
        rest -= random_parts.sum(axis=0)
    if fixed:
        parts = fixed.expected[seen.settings] * seen.parts(multipliers)
        found, heaviest = np.unique(seen.terms, return_index=True)
        parts[heaviest] += (rest - np.bincount(seen.terms, parts, len(rest)))[found]
        weigher = _pauli_weigher(measured, groups, predicted.means, seen, parts)
        taken, rest[found] = groups.real_terms(found, rest[found])[0], 0
    skew = measured.axes.skew if fixed else 0.0
    if not measured.random:
        # Nothing is left to measure what skewed bases miss, so the error bar cannot be trusted.
        missed = (skew * taken.coefficients) ** 2 * np.count_nonzero(taken.letters, axis=1)
        return Split(None, weigher, unseen + np.bincount(taken.owners, missed, len(sums)))

    random_parts[np.abs(random_parts).argmax(axis=0), np.arange(len(rest))] += rest
    if not skew:
        return Split(random.weigher(random_parts), weigher, unseen)
    # Skewed bases measure slightly other strings. The random settings estimate the difference.
    real = measured.axes.directions[:, :3]
    wanted = random.on_single_wires(taken, np.broadcast_to(np.eye(3), real.shape))
    got = replace(random.on_single_wires(taken, real), coefficients=-taken.coefficients)
    turning = turning_gradients(measured, wanted, random.b_matrices[0])
    return Split(random.weigher(random_parts, (wanted, got)), weigher, unseen, turning)


def _groups(measured: Round, model: StateModel, sums: PauliSums) -> Groups:
    """The groups, with lumps if the fixed settings see each of them whole."""
    resting = resting_letters(model.bloch)
    if measured.fixed:
        groups, letters = group_terms(sums, resting), measured.fixed.settings + 1
        stand_ins = groups.sums.letters[list(groups.lumps)]
        if all(np.all((own == 0) | (own == letters), axis=1).any() for own in stand_ins):
            return groups
    return group_terms(sums, resting, lumping=False)


def _pauli_weigher(
    measured: Round, groups: Groups, means: np.ndarray, seen: PauliInformation, parts: np.ndarray
) -> FixedWeigher:
    assert measured.fixed is not None
    settings, (real, sighting_of) = measured.fixed.settings, groups.real_terms(seen.terms, parts)
    # A lump's mean is spread over its terms, in proportion to their coefficients.
    squares = np.bincount(sighting_of, real.coefficients**2, len(parts))[sighting_of]
    spread = (
        (parts * means[seen.terms])[sighting_of] * real.coefficients / np.maximum(squares, _TINY)
    )
    order = np.argsort(seen.settings[sighting_of], kind="stable")
    starts = np.searchsorted(seen.settings[sighting_of][order], np.arange(len(settings) + 1))
    coefficients = csr_array(
        (real.coefficients[order], real.owners[order], np.arange(len(order) + 1)),
        shape=(len(order), len(real)),
    )
    supports = real.letters > 0
    return FixedWeigher(
        settings, measured.axes.values, starts, supports, order, spread[order], coefficients
    )
