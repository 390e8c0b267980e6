"""A POVM on many wires: a mixture of products of single-qubit POVMs."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from .family import Family
from .stage import Stage


@dataclass(frozen=True, eq=False)
class LocalPOVM:
    """One member of a family."""

    family: Family
    parameters: np.ndarray  # (P,)

    @cached_property
    def stage(self) -> Stage:
        """The circuit of each setting."""
        return Stage(self.family.steps, self.family.angles(self.parameters))

    @property
    def ideal_effects(self) -> np.ndarray:
        """The noiseless effects of each setting: (K, outcomes, 4)."""
        return self.stage.ideal_effects

    @cached_property
    def probabilities(self) -> np.ndarray:
        """The probability of each setting: (K,)."""
        return self.family.probabilities(self.parameters)

    @cached_property
    def relabelling(self) -> np.ndarray | None:
        """P(m | k, b) as (K × outcomes, M), or None."""
        return self.family.relabelling(self.parameters)


@dataclass(frozen=True, eq=False)
class POVM:
    """Component c takes `shares[c]` of the settings and draws each wire's setting independently.

    All components share the wires' circuits. Each is complete on its own.
    """

    locals: tuple[LocalPOVM, ...]
    probabilities: np.ndarray  # (components, wires, K), padded with zeros
    shares: np.ndarray  # (components,)

    @classmethod
    def product(cls, locals: Sequence[LocalPOVM]) -> "POVM":
        """The POVM with one component, whose probabilities are the wires' own."""
        probabilities = stack_padded(local.probabilities for local in locals)
        return cls(tuple(locals), probabilities[None], np.ones(1))

    @classmethod
    def starting(cls, families: Sequence[Family]) -> "POVM":
        """The product of the families' starting points."""
        shared = {id(family): LocalPOVM(family, family.start) for family in families}
        return cls.product([shared[id(family)] for family in families])

    @cached_property
    def widths(self) -> np.ndarray:
        """The outcomes of one setting on each wire: (wires,) uint8."""
        return np.array([stage.outcomes for stage in self.stages], np.uint8)

    @property
    def stages(self) -> tuple[Stage, ...]:
        """Each wire's circuits."""
        return tuple(local.stage for local in self.locals)


def stack_padded(arrays: Iterable[np.ndarray]) -> np.ndarray:
    """Stack arrays of one rank along a new first axis, padding each axis with zeros."""
    arrays = list(arrays)
    shapes = {array.shape for array in arrays}
    if len(shapes) == 1:
        return np.array(arrays)
    stacked = np.zeros((len(arrays), *np.max(list(shapes), axis=0)), dtype=arrays[0].dtype)
    for slot, array in zip(stacked, arrays, strict=True):
        slot[tuple(map(slice, array.shape))] = array
    return stacked
