"""Dividing observables among tilted settings, and the random ones beside them."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy.linalg import cho_factor, cho_solve
from scipy.sparse import csr_array, vstack

from ..paulis.sums import PauliSums
from .blockwise import RESERVE_WORTH, RandomTerms
from .duals import SingleDuals
from .features import FixedWeigher
from .mps import MatrixProductState, fit_mps
from .rounds import FixedSample, Round, Training
from .splitting import Split, UncoveredError, unseen_squares
from .states import StateModel
from .tilted_settings import (
    LEAST_INFORMATION,
    LONGEST_SUPPORT,
    Dictionary,
    supports_of,
    whole_dictionary,
)

# The model counts as many shots as would show an outcome of chance `doubt` this often.
_MODEL_EVENTS = 2.0
# More doubt than the fit calls for. Without it, a dozen outcomes that the model all but rules out
# hold most of the variance, and no error bar can be trusted. It adds a third to that variance.
_CAUTION = 0.01
_COVERED = 1e-4  # a smaller share of a coefficient that no setting takes is rounding


class _Solution(NamedTuple):
    """The fixed settings' parts of the terms in one dictionary, and what is left of those."""

    dictionary: Dictionary
    owners: np.ndarray  # the observables that have such terms
    parts: np.ndarray  # (settings, supports, owners)
    rest: np.ndarray  # (strings, owners)
    means: np.ndarray  # (strings,)
    amplitudes: np.ndarray  # (strings, settings)


def split_tilted(measured: Round, training: Training, model: StateModel, sums: PauliSums) -> Split:
    """Solve for all terms at once if they fit into one dictionary, else support by support."""
    assert measured.fixed is not None
    wires, fixed = len(measured.sites), measured.fixed
    own = [sample for sample in training.fixed if sample.source is fixed]
    key = training.shots, *(sample.batch.strata.folds[0] for sample in own)
    if key not in fixed.fits:
        state = fit_mps(training, wires)
        fixed.fits[key] = replace(state, doubt=state.doubt + _CAUTION)
    whole = whole_dictionary(sums)
    short = sorted(s for s in supports_of(sums) if len(s) <= LONGEST_SUPPORT)
    solutions, left = [], np.ones(len(sums.coefficients), bool)
    for dictionary in [whole] if whole else (Dictionary([s], wires) for s in short):
        coefficients, held = dictionary.coefficients(sums)
        left &= ~held
        solutions.append(_solve(measured, own, fixed.fits[key], model, dictionary, coefficients))

    rests = [sums.select(left)]
    for found in solutions:
        strings, owners = np.nonzero(found.rest)
        letters = found.dictionary.letters[strings]
        rests.append(
            PauliSums(letters, found.rest[strings, owners], found.owners[owners], sums.constants)
        )
    rest = PauliSums.joined(rests)
    weigher = _weigher(measured, solutions, len(sums)) if solutions else None
    turning = _turning(measured, solutions, len(sums)) if measured.axes.skew else None
    if measured.random:
        random = RandomTerms(measured, model, rest)
        unseen = unseen_squares(rest, random.hits)
        return Split(random.weigher(rest.coefficients[None]), weigher, unseen, turning)
    missing = np.abs(rest.coefficients) / sums.largest[rest.owners]
    if missing.max(initial=0) > _COVERED or weigher is None:
        raise UncoveredError(rest.letters[missing.argmax()])
    return Split(None, weigher, unseen_squares(rest, np.zeros(len(missing))), turning)


def _solve(
    measured: Round,
    samples: list[FixedSample],
    state: MatrixProductState,
    model: StateModel,
    dictionary: Dictionary,
    coefficients: np.ndarray,
) -> _Solution:
    assert measured.fixed is not None
    owners = np.flatnonzero(coefficients.any(axis=0))
    means, covariance = dictionary.moments(state)
    amplitudes = dictionary.amplitudes(_directions(measured))
    covariances = dictionary.project(covariance, amplitudes)
    for sample in samples:
        centres = dictionary.by_support(means[:, None] * amplitudes).T
        covariances = _updated(
            covariances, _MODEL_EVENTS / state.doubt, centres, dictionary, sample
        )
    precisions = measured.fixed.expected[:, None, None] * np.linalg.inv(covariances)

    extra = LEAST_INFORMATION * measured.shots
    if measured.random:
        moments = SingleDuals(measured.frame.scaled, model.bloch).moments[0]
        letters = dictionary.letters
        squares = moments[np.arange(letters.shape[1]), letters, letters].prod(axis=1)
        extra = RESERVE_WORTH * measured.random.counts[0] / squares
    information = dictionary.information(precisions, amplitudes)
    information[np.diag_indices_from(information)] += extra
    multipliers = cho_solve(cho_factor(information, check_finite=False), coefficients[:, owners])
    seen = np.stack([amplitudes[rows].T @ multipliers[rows] for rows in dictionary.slices], axis=1)
    parts = precisions @ seen
    taken = [amplitudes[rows] @ parts[:, t] for t, rows in enumerate(dictionary.slices)]
    rest = coefficients[:, owners] - np.concatenate(taken)
    return _Solution(dictionary, owners, parts, rest, means, amplitudes)


def _updated(
    covariances: np.ndarray,
    prior_shots: float,
    centres: np.ndarray,
    dictionary: Dictionary,
    sample: FixedSample,
) -> np.ndarray:
    """The model's C_s, averaged with what each setting showed in the other fold."""
    totals, shots = prior_shots * covariances, np.full(len(covariances), prior_shots)
    wires, setting_of = np.arange(len(sample.axes.values)), sample.setting_of
    values = sample.axes.values[wires, sample.source.settings[setting_of], sample.batch.rows].T
    features = np.array([values[list(support)].prod(axis=0) for support in dictionary.supports])
    blocks = np.split(features - centres[setting_of].T, sample.batch.shots.cumsum()[:-1], axis=1)
    for setting, block in zip(sample.batch.strata.sources, blocks, strict=True):
        totals[setting] += block @ block.T
        shots[setting] += block.shape[1]
    return totals / shots[:, None, None]


def _directions(measured: Round) -> np.ndarray:
    assert measured.fixed is not None
    return measured.axes.directions[np.arange(len(measured.sites)), measured.fixed.settings]


def _weigher(measured: Round, solutions: list[_Solution], observables: int) -> FixedWeigher:
    assert measured.fixed is not None
    settings, matrices, means, supports = measured.fixed.settings, [], [], []
    for found in solutions:
        dictionary = found.dictionary
        count = len(dictionary.supports) * len(settings)
        rows = np.tile(found.owners, count), np.arange(count + 1) * len(found.owners)
        entries = found.parts.swapaxes(0, 1).ravel()
        matrices.append(csr_array((entries, *rows), shape=(count, observables)))
        means.append(dictionary.by_support(found.means[:, None] * found.amplitudes))
        supports.append(dictionary.letters[dictionary.starts[:-1]] > 0)
    table = np.concatenate(means)  # (supports, settings)
    order = np.arange(table.size).reshape(table.shape).T.ravel()
    return FixedWeigher(
        settings,
        measured.axes.values,
        np.arange(len(settings) + 1) * len(table),
        np.concatenate(supports),
        order // len(settings),
        table.ravel()[order],
        vstack(matrices, format="csr")[order],
    )


def _turning(measured: Round, solutions: list[_Solution], observables: int) -> np.ndarray:
    """The derivative of the estimate in each basis's direction, in the model."""
    assert measured.fixed is not None
    turning, directions = (
        np.zeros((*measured.axes.directions.shape, observables)),
        _directions(measured),
    )
    for dictionary, owners, parts, _, means, _ in solutions:
        for owner, own in zip(owners, parts.T, strict=True):
            gradient = dictionary.pull_back(directions, means[:, None] * own[dictionary.support_of])
            bases = np.arange(len(turning)), measured.fixed.settings
            np.add.at(turning[..., owner], bases, gradient)
    return turning
