"""The user's Runtime options: those refused, those ignored, and those that change readout."""

from collections.abc import Mapping
from typing import Any

from qiskit_ibm_runtime import SamplerV2

from ..checks import warn
from .base import USUAL_REP_DELAY

_ESTIMATOR_ONLY = ("resilience_level", "resilience", "default_precision", "seed_estimator")


def sampler_options(given: Mapping[str, Any], backend: Any, local: bool) -> Any:
    """The options of a SamplerV2, checked. Those of `simulator` are not Runtime's to apply."""
    if ignored := [name for name in _ESTIMATOR_ONLY if name in given]:
        warn(
            f"Only Runtime's Estimator has the options {', '.join(ignored)}. They have no effect "
            "on expectation values from the POVM, which uses the Sampler and its own calibration."
        )
    options = SamplerV2(mode=backend).options
    skipped = {*ignored, "default_shots", *(["simulator"] if local else [])}
    for name in given.keys() - skipped:
        try:
            options.update(**{name: given[name]})
        except (TypeError, ValueError) as error:
            raise ValueError(
                f"Runtime's Sampler does not take {name}={given[name]!r}: {error}"
            ) from error

    execution, twirling = options.execution, options.twirling
    if (execution.meas_type or "classified") != "classified":
        raise ValueError(
            f"execution.meas_type={execution.meas_type!r} returns no bits, and the POVM needs "
            'them. Leave it at "classified".'
        )
    if execution.init_qubits is False:
        raise ValueError(
            "execution.init_qubits=False starts each shot where the last one ended, but the "
            "circuit and its calibration must start from |0…0⟩. Leave it at True."
        )
    for name in ("num_randomizations", "shots_per_randomization"):
        if isinstance(getattr(twirling, name), int):
            warn(f"twirling.{name} is ignored: the POVM sets it to spend exactly the shots given.")
    return options


def is_twirled(options: Any) -> bool:
    """Whether each circuit is run as several randomised ones."""
    return bool(options.twirling.enable_measure or options.twirling.enable_gates)


def rep_delay(options: Any, backend: Any) -> float:
    """The seconds between shots: the user's choice, or else the backend's default."""
    delays = options.execution.rep_delay, getattr(backend, "default_rep_delay", None)
    return next((delay for delay in delays if isinstance(delay, float | int)), USUAL_REP_DELAY)


def readout_conditions(options: Any, backend: Any) -> dict[str, Any]:
    """The options that change what a calibration measures, where they are not at their defaults."""
    delay, decoupling = options.execution.rep_delay, options.dynamical_decoupling
    conditions = {
        "twirling.enable_measure": options.twirling.enable_measure or None,
        "twirling.enable_gates": options.twirling.enable_gates or None,
        "dynamical_decoupling": (decoupling.sequence_type or "XX") if decoupling.enable else None,
        "experimental": repr(options.experimental) if options.experimental else None,
        "calibration_id": getattr(backend, "calibration_id", None),
    }
    if isinstance(delay, float | int):
        default = getattr(backend, "default_rep_delay", None)
        if default is None or abs(delay - default) > 1e-12:
            conditions["execution.rep_delay"] = delay
    return {name: value for name, value in conditions.items() if value is not None}
