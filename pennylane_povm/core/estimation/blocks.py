"""Which wires to treat together, and tensor products over such blocks."""

import numpy as np

from .frames import Frame

Block = tuple[int, ...]

_MOST_OUTCOMES = 4096  # of one block, whose table of duals has a row for each
_MOST_SHOTS = 20_000  # more would not change the choice
_SIGNIFICANCE = 3.0  # standard deviations of the G statistic


def choose_blocks(frame: Frame, codes: np.ndarray, largest: int) -> list[Block]:
    """Merge wires greedily by their mutual information, into blocks of at most `largest`."""
    wires, width = frame.effects.shape[:2]
    while width**largest > _MOST_OUTCOMES:
        largest -= 1
    blocks: list[Block] = [(wire,) for wire in range(wires)]
    if largest == 1:
        return blocks
    links = _dependence(frame, codes[:: -(-len(codes) // _MOST_SHOTS)])
    sizes = np.ones(wires, int)
    while True:
        allowed = np.triu(np.add.outer(sizes, sizes) <= largest, 1)
        i, j = np.unravel_index(np.argmax(links * allowed), links.shape)
        if links[i, j] * allowed[i, j] <= 0:
            return [tuple(sorted(block)) for block in blocks if block]
        blocks[i], blocks[j] = blocks[i] + blocks[j], ()
        sizes[i], sizes[j] = len(blocks[i]), largest
        links[i] += links[j]
        links[:, i] += links[:, j]


def _dependence(frame: Frame, codes: np.ndarray) -> np.ndarray:
    """Each pair's G statistic beyond chance: (wires, wires).

    It is conditional on the settings, which a mixture correlates whatever the state.
    """
    wires, width = frame.effects.shape[:2]
    hot = np.zeros((len(codes), wires * width), np.float32)
    np.put_along_axis(hot, codes + width * np.arange(wires), 1, axis=1)
    joint = (hot.T @ hot).astype(float).reshape(wires, width, wires, width).swapaxes(1, 2)
    same_setting = frame.same_setting
    rows, columns = joint @ same_setting[None], same_setting[:, None] @ joint
    totals = same_setting[:, None] @ rows
    ratio = np.divide(joint * totals, rows * columns, out=np.ones_like(joint), where=joint > 0)
    statistic = 2 * np.sum(joint * np.log(ratio), axis=(2, 3))
    free = frame.effects[..., 0].astype(bool).sum(axis=1) - frame.setting_of.max(axis=1) - 1
    chance = np.outer(free, free)
    return np.maximum(statistic - chance - _SIGNIFICANCE * np.sqrt(2 * chance), 0)


def kron_halves(local: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Tensor products over each half of a block: (..., size, M, 4) -> two (..., M^h, 4^h).

    Two small factors let matrix products do the work of the block's large one.
    """
    size = local.shape[-3]
    return _kron(local[..., : size // 2, :, :]), _kron(local[..., size // 2 :, :, :])


def _kron(local: np.ndarray) -> np.ndarray:
    batch = local.shape[:-3]
    product = np.ones((*batch, 1, 1))
    for wire in range(local.shape[-3]):
        outer = product[..., :, None, :, None] * local[..., wire, None, :, None, :]
        product = outer.reshape(*batch, outer.shape[-4] * outer.shape[-3], -1)
    return product


def block_codes(digits: np.ndarray, block: Block, base: int) -> np.ndarray:
    """Rows of digits (rows, wires) as one number each, with the block's first wire highest."""
    codes = digits[:, block[0]].astype(np.int64)
    for wire in block[1:]:
        codes *= base
        codes += digits[:, wire]
    return codes
