"""Dividing observables among Pauli settings and random ones, by least squares within groups."""

from dataclasses import replace

import numpy as np
from scipy.sparse import csr_array

from ..paulis.sums import PauliSums
from .block_diagonal import BlockDiagonal, diagonal_entries
from .blockwise import RandomTerms
from .dephased import doubt_of_independence, model_terms
from .groups import Groups, dominant_letters, group_terms
from .parities import FixedWeigher
from .pauli_settings import PauliInformation
from .rounds import Round, Training
from .sensitivity import turning_gradients
from .splitting import Split, UncoveredError, unseen_squares
from .states import StateModel


class _FixedTerms:
    """How a round's Pauli settings estimate grouped terms."""

    def __init__(
        self, measured: Round, training: Training, model: StateModel, groups: Groups
    ) -> None:
        assert measured.fixed is not None
        fixed, moments = measured.fixed, model_terms(groups, training, model.bloch, measured.axes)
        self._settings, self._values = fixed.settings, measured.axes.values
        self._terms, self._means = groups.sums, moments.means
        self._seen = PauliInformation(groups, moments.covariance, fixed.letters, fixed.expected)
        self._shots = fixed.expected
        self.information = self._seen.total()
        self.doubt = doubt_of_independence(training, groups.dominant)
        self.effective_shots = self._seen.coverage

    def weigher(self, multipliers: np.ndarray, totals: np.ndarray) -> FixedWeigher:
        """The weigher whose parts of each term sum exactly to `totals`, if any setting sees it."""
        seen, observables = self._seen, len(self._terms)
        parts, found = seen.parts(multipliers), seen.heaviest >= 0
        parts[seen.heaviest[found]] += (totals - np.bincount(seen.terms, parts, len(totals)))[found]

        order, starts = seen.by_setting()
        terms, parts = seen.terms.take(order), parts.take(order)
        owners = self._terms.owners.take(terms)
        squares = (
            self._shots.repeat(np.diff(starts)) * parts * multipliers.take(terms)
        )  # a·Ca, as Ca = nλ
        variances = csr_array(
            (squares, owners, starts), (len(self._settings), observables), copy=True
        )
        variances.sum_duplicates()
        return FixedWeigher(
            self._settings,
            self._values,
            starts,
            self._terms.letters > 0,
            terms,
            self._means.take(terms),
            csr_array((parts, owners, np.arange(len(terms) + 1)), (len(terms), observables)),
            variances,
        )


def split_grouped(measured: Round, training: Training, model: StateModel, sums: PauliSums) -> Split:
    """For a round with Pauli settings, or with a mixture of product POVMs."""
    groups = group_terms(sums, dominant_letters(model.bloch))
    terms, starts = groups.sums, groups.starts
    fixed = _FixedTerms(measured, training, model, groups) if measured.fixed else None
    random = RandomTerms(measured, model, terms) if measured.random else None
    components = random.informations(starts, fixed.doubt if fixed else None) if random else []

    shots = np.sum([source.effective_shots for source in (random, fixed) if source], axis=0)
    if (missing := np.abs(terms.coefficients) * (shots == 0)).any():
        raise UncoveredError(terms.letters[missing.argmax()])
    information = np.sum([own.entries for own in components], axis=0)
    information += fixed.information if fixed else 0
    information[diagonal_entries(starts)[shots == 0]] = 1  # auxiliary strings that nothing sees
    multipliers = BlockDiagonal(starts, information).solve(terms.coefficients)

    parts = np.array([own @ multipliers for own in components] or [np.zeros(len(shots))])
    # Rounding errors go to a term's heaviest source, so that its parts sum exactly.
    rest = terms.coefficients - parts.sum(axis=0)
    taken = fixed.effective_shots > 0 if fixed else False
    parts[np.abs(parts).argmax(axis=0), np.arange(len(rest))] += np.where(taken, 0, rest)
    split = Split(
        random.weigher(parts) if random else None,
        fixed.weigher(multipliers, rest) if fixed else None,
        unseen_squares(terms, shots),
    )
    if not (fixed and measured.axes.misalignment):
        return split
    on_fixed = replace(terms, coefficients=rest).select(np.flatnonzero(taken))
    return _with_misalignment(split, measured, on_fixed, random)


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
