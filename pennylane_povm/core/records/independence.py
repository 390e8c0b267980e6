"""Whether the settings of imported shots can be independent draws from given probabilities."""

from math import comb

import numpy as np
from scipy.special import gammaln, rel_entr

_FALSE_ALARM = 1e-5  # a bound for each test; a false alarm costs precision, and adds no bias
_MOST_WORDS = 2**23  # of 64 settings each, in the tests of one number of wires beyond two: 64 MB
_TEST_WORDS = 32  # that take as long to count as one bound takes to compute


def look_independent(settings: np.ndarray, probabilities: np.ndarray) -> bool:
    """Test settings (count, wires) against each wire's `probabilities` (wires, K)."""
    drawn = probabilities.max(axis=1) < 1 - _FALSE_ALARM
    if not drawn.any():
        return True
    data = np.ascontiguousarray(settings[:, drawn]), np.maximum(probabilities[drawn], 1e-300)
    return not (_follow_a_pattern(*data) or _recur(*data) or _favour_some_bases(*data))


def _follow_a_pattern(settings: np.ndarray, probabilities: np.ndarray) -> bool:
    """Whether the list starts over, or equal settings follow each other too often."""
    wires, text = settings.shape[1], settings.tobytes()
    opening = np.log(_FALSE_ALARM / settings.size) / np.log(probabilities.max(axis=1)).sum()
    if text.find(text[: int(np.ceil(opening)) * wires], wires) >= 0:
        return True
    rows, chance = settings.view(f"S{wires}"), np.prod(np.sum(probabilities**2, axis=1))
    equal = (rows[1:] == rows[:-1]).ravel()
    # Every other pair, so that no two share a setting.
    return any(_unlikely(own.sum(), len(own), chance) for own in (equal[::2], equal[1::2]))


def _recur(settings: np.ndarray, probabilities: np.ndarray) -> bool:
    """Whether whole settings recur too often, in any order.

    The alternatives are Pólya urns of several sizes, which favour what they have drawn before. By
    Markov's inequality, the ratio of likelihoods exceeds 1 / p with a chance below p.
    """
    count, wires = settings.shape
    factors = np.random.default_rng(0).integers(2**64, size=wires, dtype=np.uint64)
    hashes = np.einsum("sw,w->s", settings, factors)  # they sort far faster than rows
    _, first, seen = np.unique(hashes, return_index=True, return_counts=True)
    again = seen[seen > 1]
    logs = np.log(probabilities)[np.arange(wires), settings[first[seen > 1]]].sum(axis=1)
    sizes = np.geomspace(1, 100 * count, 12)
    shares = sizes[:, None] * np.exp(logs)
    ratios = np.sum(gammaln(shares + again) - gammaln(shares + 1) - (again - 1) * logs, axis=1)
    ratios += len(seen) * np.log(sizes) + gammaln(sizes) - gammaln(sizes + count)
    return bool(ratios.max() > np.log(len(sizes) / _FALSE_ALARM))


def _favour_some_bases(settings: np.ndarray, probabilities: np.ndarray) -> bool:
    """Whether some bases on one wire, on any two, or on more, come too often or too rarely."""
    (count, wires), bases = settings.shape, probabilities.shape[1]
    padded = np.pad(settings.T, ((0, 0), (0, -count % 64)), constant_values=bases)
    # For each wire and basis, a bit for each setting that has it.
    has = np.stack([np.packbits(padded == k, axis=1) for k in range(bases)], axis=1)
    has = np.ascontiguousarray(has).view(np.uint64)
    words = has.shape[2]

    def tests(size: int) -> int:
        return int(comb(wires, size) * bases**size)

    sets, chances, last = ~np.zeros((1, words), np.uint64), np.ones(1), np.array([-1])
    for size in range(1, wires + 1):
        goes_on, larger = size == 1 or tests(size + 1) * (words + _TEST_WORDS) <= _MOST_WORDS, []
        for wire in range(size - 1, wires):
            end = np.searchsorted(last, wire)
            both = (sets[:end, None] & has[wire]).reshape(-1, words)
            chance = np.outer(chances[:end], probabilities[wire]).ravel()
            if _unlikely(np.bitwise_count(both).sum(axis=1), count, chance, tests(size)):
                return True
            larger += [(both, chance, np.full(len(both), wire))] * goes_on
        if not goes_on:
            break
        sets, chances, last = map(np.concatenate, zip(*larger, strict=True))
    return False


def _unlikely(hits: np.ndarray, trials: int, chance: np.ndarray, tests: int = 1) -> bool:
    """Whether any binomial count is too far from its mean, by Chernoff's bound."""
    mean = trials * chance
    exponent = rel_entr(hits, mean) + rel_entr(trials - hits, trials - mean)
    return bool(np.any(exponent > np.log(2 * tests / _FALSE_ALARM)))
