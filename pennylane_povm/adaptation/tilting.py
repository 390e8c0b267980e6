"""The best settings for a register of up to four wires, among Pauli bases and tilted ones.

Near an eigenstate the terms fluctuate against each other. A tilted basis sees several of them in
one shot, so their fluctuations cancel, which no Pauli basis can offer. With the whole state
modelled, this is a convex problem of optimal design, solved by multiplicative updates.
"""

from functools import cache, reduce

import numpy as np

from ..estimation.blocks import kron_halves
from ..estimation.joint import JointFrame, pauli_vectors
from ..estimation.paulis import PauliSums
from ..estimation.rounds import Round, build_frame
from ..estimation.splitting import resting_axes
from ..estimation.states import Data, fit_bloch, fit_register
from ..povms.povm import POVM, LocalPOVM
from ..povms.projective import Projective

TILTED_SETTINGS = 48
_BASES = 7
_ITERATIONS = 30  # on all settings
_THINNING = (8, 4, 3, 2, 1.5, 1.25, 1, 1, 1, 1)  # then on so many times TILTED_SETTINGS
_POWER = 0.9
_LEAST_SHARE = 1e-3


def design_tilted(data: Data, last: Round, sums: PauliSums, reserve: float) -> POVM:
    """Uniform Pauli bases as component 0, and single settings as the others."""
    locals = [_tilted(axis) for axis in resting_axes(fit_bloch(data))]
    wires, detector = len(locals), last.detector
    measured = None
    if detector is not None:
        measured = [
            detector.response(s, p.stage).effects for s, p in zip(last.sites, locals, strict=True)
        ]
    state = fit_register(data)
    frame = JointFrame(build_frame(POVM.product(locals), measured).effects, state)
    vectors = pauli_vectors(sums)
    vectors[0] = -state @ vectors
    vectors = vectors / np.abs(vectors).max()
    vectors = vectors @ np.linalg.svd(vectors, full_matrices=False).Vh.T  # at most 4^wires of them

    paulis = (np.arange(_BASES) < 3) / 3
    safe = reserve * reduce(np.multiply.outer, [paulis] * wires).ravel()
    shares = np.full(len(safe), (1 - reserve) / len(safe))
    # These sum a table of outcomes over the bits of each setting.
    first_half, second_half = kron_halves(np.tile(np.eye(_BASES).repeat(2, axis=0), (wires, 1, 1)))
    for kept in [len(safe)] * _ITERATIONS + [int(factor * TILTED_SETTINGS) for factor in _THINNING]:
        chances = np.broadcast_to((shares + safe).reshape([_BASES, 1] * wires), [_BASES, 2] * wires)
        squares = np.sum(frame.overlaps(frame.solve(chances, vectors)) ** 2, axis=0)
        rates = first_half.T @ (squares * frame.reciprocals) @ second_half
        shares = shares * rates.ravel() ** _POWER
        shares[np.argsort(-shares)[kept:]] = 0
        shares *= (1 - reserve) / shares.sum()

    chosen = np.flatnonzero(shares > _LEAST_SHARE)
    settings = np.array(np.unravel_index(chosen, [_BASES] * wires)).T
    probabilities = np.concatenate([np.tile(paulis, (1, wires, 1)), np.eye(_BASES)[settings]])
    shares = np.append(reserve, shares[chosen])
    return POVM(tuple(locals), probabilities, shares / shares.sum())


@cache
def _tilted(letter: int) -> LocalPOVM:
    """X, Y and Z, then four bases halfway between the resting axis and the others."""
    axis = np.eye(3)[(letter or 3) - 1]
    halfway = [axis + sign * np.roll(axis, turn) for turn in (1, 2) for sign in (1, -1)]
    family = Projective(np.concatenate([np.eye(3), halfway]))
    return LocalPOVM(family, family.start)
