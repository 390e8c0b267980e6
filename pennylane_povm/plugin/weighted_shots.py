"""How a gradient tells the device what each of its circuits weighs."""

from pennylane.measurements import Shots
from pennylane.tape import QuantumScript


class WeightedShots(Shots):
    """A tape's shots, which the device may pool with others'. Copies of the tape keep them."""

    weight: float  # the size of the gradient's change when the tape's result changes by 1


def with_weight(tape: QuantumScript, weight: float) -> QuantumScript:
    """A copy of a tape that has no shot vector, with this weight."""
    shots = WeightedShots(tape.shots.total_shots)
    object.__setattr__(shots, "weight", weight)  # `Shots` refuses assignment
    return tape.copy(shots=shots)


def weight_of(tape: QuantumScript) -> float | None:
    """The tape's weight; None if its shots are its own."""
    return tape.shots.weight if isinstance(tape.shots, WeightedShots) else None
