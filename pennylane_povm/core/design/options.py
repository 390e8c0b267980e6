"""The user's choices of schedule and optimiser."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

from ..checks import require_choice, require_count, require_number


@dataclass(frozen=True, kw_only=True)
class Adapt:
    """How the POVM adapts. What is left at None follows the shots and the optimiser.

    Args:
        optimiser: "auto" designs fixed settings, as docs/method.md describes, and uses "gradient"
            for the families that it cannot. "mixture" does so in Pauli bases only. "gradient" moves
            every parameter of a product POVM, as the paper does. "none" keeps the POVM but still
            measures in rounds.
        first_round: the shots of the first round.
        growth: the factor from one round's shots to the next's.
        step: for "gradient", the most that an angle moves per round, in radians.
        components: the most Pauli settings to add to those that cover the observables.
        reserve: the share of the shots that go to random settings, for the sake of other
            observables: 5% by default, or 2% if the observables have at most 20 groups.
        targets: more observables to adapt for, besides those that the QNode measures.
    """

    optimiser: str = "auto"
    first_round: int | None = None
    growth: float | None = None
    step: float = 0.3
    components: int | None = None
    reserve: float | None = None
    targets: Sequence[Any] = ()

    def __post_init__(self) -> None:
        require_choice("optimiser", self.optimiser, ("auto", "mixture", "gradient", "none"))
        require_number("step", self.step, above=0)
        if self.first_round is not None:
            require_count("first_round", self.first_round, least=4)
        if self.growth is not None and require_number("growth", self.growth, above=0) < 1:
            raise ValueError(f"growth must be at least 1, got {self.growth!r}.")
        if self.components is not None:
            require_count("components", self.components, least=2)
        if self.reserve is not None and require_number("reserve", self.reserve, above=0) >= 1:
            raise ValueError(f"reserve must be below 1, got {self.reserve!r}.")
        if not isinstance(self.targets, list | tuple):
            raise TypeError(f"targets must be a list of observables, got {self.targets!r}.")
