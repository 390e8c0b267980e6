"""What rests on so few of the settings that were drawn that their spread says nothing of it.

Repeating a setting does not help here, and neither does a model that predicts its outcomes: the
model's error shows only in the settings that measure the term. Many small parts of this kind stand
in for each other in the spread, so only the largest one counts.
"""

import numpy as np
from scipy.sparse import csr_array

from ..compute import ordered_kernel
from .blockwise import RandomWeigher
from .rounds import Round
from .shots import FixedShots
from .splitting import Split
from .statistics import LEAST_FREEDOM

_LEAST_SETTINGS = LEAST_FREEDOM / 2  # a rare event gives a variance two degrees of freedom
# Beyond so many of the largest terms, a mean of so many times the settings needed is proof enough.
_ALWAYS_COUNTED, _AMPLE = 10_000, 10


def largest_scarce_part(measured: Round, split: Split, share: float) -> np.ndarray:
    """The size of each observable's largest such part, in a round with this share of the weight.

    Earlier rounds stand in for a round too, so it needs only its share of the settings.
    """
    largest, needed = np.zeros_like(split.unseen), _LEAST_SETTINGS * share
    if split.random:
        largest = _of_random(measured, split.random, needed)
    # Tilted settings spread each term over many of them, so that none holds a large part.
    if measured.fixed and split.fixed and (variances := split.fixed.variances) is not None:
        largest = np.maximum(largest, _of_chance(measured.fixed, variances, needed))
    return largest


def _of_random(measured: Round, weigher: RandomWeigher, needed: float) -> np.ndarray:
    """A setting counts for the product over wires of E[b² | its basis] / E[b²]².

    For Pauli bases that is 1 if it matches the term and else 0, but a wire whose letter is certain
    matches in any basis. The mean over the draw is a term's effective shots.
    """
    assert measured.random is not None
    random, frame, terms = measured.random, measured.frame, weigher.terms
    squares = (frame.effects @ weigher.bloch[..., None]) * weigher.b_matrices**2
    moments = np.sum(frame.scales[..., None] * squares, axis=2, keepdims=True)
    factors = frame.same_setting @ squares / moments**2
    components = np.arange(len(random.counts)).repeat(random.counts)
    drawn = components, random.settings, random.povm.widths
    sizes = np.abs(terms.coefficients)
    order = np.argsort(-sizes)
    if len(rest := order[_ALWAYS_COUNTED:]):
        shares = np.ones((len(random.counts), len(rest)))
        for own, letters in zip(
            moments[:, :, 0].swapaxes(0, 1), terms.letters[rest].T, strict=True
        ):
            shares /= own.take(letters, axis=1)
        order = np.append(order[:_ALWAYS_COUNTED], rest[random.counts @ shares < _AMPLE * needed])
    listed = order, terms.letters, sizes, terms.owners
    return _largest_unmatched(listed, len(terms), drawn, factors, needed)


def _of_chance(fixed: FixedShots, variances: csr_array, needed: float) -> np.ndarray:
    """Settings that had only a chance and were left out, unless enough as large were drawn.

    The model's mean takes the place of such a setting, and may be off by one shot's spread.
    """
    entries = variances.tocoo()
    sizes, owners = np.sqrt(np.abs(entries.data)), entries.col
    scales = (fixed.repeats / fixed.expected)[entries.row]
    largest = np.zeros(variances.shape[1])
    np.maximum.at(largest, owners, sizes * (scales == 0))
    alike = (scales > 1) & (scales * sizes >= largest[owners])
    return largest * (np.bincount(owners, alike, len(largest)) < needed)


@ordered_kernel
def _largest_unmatched(
    terms: tuple[np.ndarray, ...],
    observables: int,
    drawn: tuple[np.ndarray, ...],
    factors: np.ndarray,
    needed: float,
) -> np.ndarray:
    order, letters, sizes, owners = terms
    components, settings, widths = drawn
    largest, last = np.zeros(observables), factors.shape[2] - 1
    for term in order:
        if sizes[term] <= largest[owners[term]]:
            continue
        support, matches = np.flatnonzero(letters[term]), 0.0
        for row in range(len(settings)):
            match = 1.0
            for wire in support:
                code = min(np.int64(settings[row, wire]) * np.int64(widths[wire]), last)
                match *= factors[components[row], wire, code, letters[term, wire]]
            matches += match
            if matches > needed - 1e-9:
                break
        else:
            largest[owners[term]] = sizes[term]
    return largest
