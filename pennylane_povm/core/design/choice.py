"""Which planner serves which options."""

from ..estimation.frames import Axes
from ..paulis.sums import PauliSums
from ..povms.povm import POVM
from .designer import Designer
from .gradient import GradientPlanner
from .options import Adapt
from .planner import Planner


def choose_planner(
    start: POVM,
    sums: PauliSums,
    options: Adapt | None,
    duals: str,
    circuits: int | None,
    may_move: bool,
) -> Planner:
    """The planner that the options ask for. Unless `may_move`, the calibration ties the bases."""
    options = options or Adapt(optimiser="none")
    projective = all(len(p.probabilities) > 1 and p.relabelling is None for p in start.locals)
    if options.optimiser == "mixture" and not projective:
        raise ValueError('optimiser="mixture" needs projective families without relabelling.')
    has_paulis = projective and not Axes([p.ideal_effects for p in start.locals]).misalignment
    optimiser = options.optimiser
    if optimiser == "auto":
        optimiser = "mixture" if projective and duals == "learned" else "gradient"
    # Under a limit on circuits, so few random settings would miss most terms.
    must_fix = circuits is not None and options.optimiser != "gradient"
    kind: type[Planner] = Planner
    if len(sums.coefficients):
        if has_paulis and (optimiser == "mixture" or must_fix):
            kind = Designer
        elif optimiser == "gradient" or (optimiser == "mixture" and may_move):
            kind = GradientPlanner
    return kind(start, sums, options, duals, circuits)
