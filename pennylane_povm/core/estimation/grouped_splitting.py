"""Dividing observables among Pauli settings and random ones, by least squares within groups."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from scipy.sparse import csr_array

from ..paulis.sums import PauliSums
from .block_diagonal import BlockDiagonal, diagonal_entries
from .blockwise import RESERVE_EFFICIENCY, RandomTerms
from .dephased import model_terms
from .groups import Groups, dominant_letters, group_terms
from .parities import FixedWeigher
from .pauli_settings import PauliInformation
from .rounds import Round, Training
from .sensitivity import turning_gradients
from .splitting import Split, UncoveredError, unseen_squares
from .states import StateModel


class _RandomSource:
    """What the components of the random settings know of the terms."""

    def __init__(self, measured: Round, model: StateModel, groups: Groups) -> None:
        self.terms = RandomTerms(measured, model, groups.sums)
        self._each = self.terms.informations(
            groups.starts, RESERVE_EFFICIENCY if measured.fixed else 1
        )
        for own in self._each:  # they would estimate a lump's stand-in, and not the lump
            own.entries[diagonal_entries(groups.starts)[list(groups.lumps)]] = 0
        self.information = np.sum([own.entries for own in self._each], axis=0)
        self.effective_shots = self.terms.effective_shots

    def parts(self, multipliers: np.ndarray) -> np.ndarray:
        """Each component's coefficients: (components, terms)."""
        return np.array([own @ multipliers for own in self._each])


class _FixedSource:
    """What the fixed settings know of the terms."""

    def __init__(
        self, measured: Round, training: Training, model: StateModel, groups: Groups
    ) -> None:
        assert measured.fixed is not None
        self._fixed, self._values, self._groups = measured.fixed, measured.axes.values, groups
        predicted, shots = (
            model_terms(groups, training, model.bloch, measured.axes),
            self._fixed.expected,
        )
        self._seen = PauliInformation(groups, predicted.covariance, self._fixed.letters, shots)
        self._means, self._shots = predicted.means, shots[self._seen.settings]
        self.information = self._seen.total(shots)
        self.effective_shots = np.bincount(self._seen.terms, self._shots, len(self._means))

    def weigher(self, multipliers: np.ndarray, totals: np.ndarray) -> FixedWeigher:
        """The weigher whose parts of each term sum exactly to `totals`, if any setting sees it."""
        seen = self._seen
        parts = self._shots * seen.parts(multipliers)
        found, heaviest = np.unique(seen.terms, return_index=True)
        parts[heaviest] += (totals - np.bincount(seen.terms, parts, len(totals)))[found]

        real, sighting_of = self._groups.real_terms(seen.terms, parts)
        # A lump's mean is spread over its terms, in proportion to their coefficients.
        squares = np.bincount(sighting_of, real.coefficients**2, len(parts))
        means = np.divide(
            parts * self._means[seen.terms], squares, where=squares > 0, out=0 * parts
        )
        means = means[sighting_of] * real.coefficients

        order, settings = (
            np.argsort(seen.settings[sighting_of], kind="stable"),
            self._fixed.settings,
        )
        starts = np.searchsorted(seen.settings[sighting_of][order], np.arange(len(settings) + 1))
        rows = real.coefficients[order], real.owners[order], np.arange(len(order) + 1)
        coefficients = csr_array(rows, shape=(len(order), len(real)))
        places = seen.settings, self._groups.sums.owners[seen.terms]
        squares = self._shots * parts * multipliers[seen.terms]  # a·Ca, as Ca = nλ
        variances = csr_array((squares, places), shape=(len(settings), len(real)))
        parities = starts, real.letters > 0, order, means[order]
        return FixedWeigher(settings, self._values, *parities, coefficients, variances)


def split_grouped(measured: Round, training: Training, model: StateModel, sums: PauliSums) -> Split:
    """For a round with Pauli settings, or with a mixture of product POVMs."""
    groups = _groups(measured, model, sums)
    random = _RandomSource(measured, model, groups) if measured.random else None
    fixed = _FixedSource(measured, training, model, groups) if measured.fixed else None
    multipliers, unseen = _solve(groups, [source for source in (random, fixed) if source])

    coefficients = groups.sums.coefficients
    parts = random.parts(multipliers) if random else np.zeros((1, len(coefficients)))
    # Rounding errors go to a term's heaviest source, so that its parts sum exactly.
    rest, taken = coefficients - parts.sum(axis=0), fixed.effective_shots > 0 if fixed else False
    parts[np.abs(parts).argmax(axis=0), np.arange(len(rest))] += np.where(taken, 0, rest)
    split = Split(
        random.terms.weigher(parts) if random else None,
        fixed.weigher(multipliers, rest) if fixed else None,
        unseen,
    )
    if not (fixed and measured.axes.misalignment):
        return split
    on_fixed, _ = groups.real_terms(np.flatnonzero(taken), rest[taken])
    return _with_misalignment(split, measured, on_fixed, random.terms if random else None)


def _groups(measured: Round, model: StateModel, sums: PauliSums) -> Groups:
    """The groups, with lumps if the fixed settings see each of them whole."""
    dominant = dominant_letters(model.bloch)
    if measured.fixed:
        groups, letters = group_terms(sums, dominant), measured.fixed.letters
        stand_ins = groups.sums.letters[list(groups.lumps)]
        if all(np.all((own == 0) | (own == letters), axis=1).any() for own in stand_ins):
            return groups
    return group_terms(sums, dominant, lumping=False)


def _solve(
    groups: Groups, sources: Sequence[_RandomSource | _FixedSource]
) -> tuple[np.ndarray, np.ndarray]:
    """The multipliers λ = F⁻¹h, and the squares of what goes all but unseen."""
    terms, effective_shots = (
        groups.sums,
        np.sum([source.effective_shots for source in sources], axis=0),
    )
    if (missing := np.abs(terms.coefficients) * (effective_shots == 0)).any():
        raise UncoveredError(terms.letters[missing.argmax()])
    information = np.sum([source.information for source in sources], axis=0)
    information[diagonal_entries(groups.starts)[effective_shots == 0]] = (
        1  # auxiliary strings that nothing sees
    )
    multipliers = BlockDiagonal(groups.starts, information).solve(terms.coefficients)
    return multipliers, unseen_squares(terms, effective_shots)


def _with_misalignment(
    split: Split, measured: Round, on_fixed: PauliSums, random: RandomTerms | None
) -> Split:
    """Misaligned bases measure slightly other strings. Random settings estimate the difference."""
    if random is None or split.random is None:  # then it stays unseen
        lengths = np.count_nonzero(on_fixed.letters, axis=1)
        missed = lengths * (measured.axes.misalignment * on_fixed.coefficients) ** 2
        return replace(
            split, unseen=split.unseen + np.bincount(on_fixed.owners, missed, len(on_fixed))
        )
    real = measured.axes.directions[:, :3]
    wanted = random.on_single_wires(on_fixed, np.broadcast_to(np.eye(3), real.shape))
    got = replace(random.on_single_wires(on_fixed, real), coefficients=-on_fixed.coefficients)
    return replace(
        split,
        random=replace(split.random, components=[[*split.random.components[0], wanted, got]]),
        turning=turning_gradients(measured, wanted, split.random.b_matrices[0]),
    )
