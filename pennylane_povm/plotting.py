"""Plots of results, searches, records and calibrations. Each returns a matplotlib figure."""

from collections.abc import Hashable, Sequence
from typing import Any

import numpy as np

from .core.calibration.calibration import Calibration
from .core.estimation.cross_fitting import shot_weights
from .core.estimation.rounds import Round
from .core.paulis.notation import read_observables
from .core.records.record import Record
from .core.records.result import Result
from .core.search.minimum import Minimum

__all__ = ["calibration", "convergence", "effects", "weights"]


def convergence(result: Result | Minimum, exact: float | None = None, *, ax: Any = None) -> Any:
    """Plot how the error fell with the shots.

    Args:
        result: a `Result`, for its standard and systematic errors after each round. Or a `Minimum`,
            for the energies that the search met and its bound on the distance to the minimum.
        exact: the true value, to show the true error too.
        ax: the axes to draw on; by default those of a new figure.

    Returns:
        The matplotlib figure.

    Raises:
        ValueError: if the result is exact, or comes from several circuits.

    Example:
        >>> result = povm.Record.from_counts({"Z": {"0": 750, "1": 250}}).estimate(qml.Z(0))
        >>> povm.plotting.convergence(result, exact=0.49).savefig("error.png")
    """
    if isinstance(result, Minimum):
        return _search(result, exact, ax or _pyplot().subplots(layout="constrained")[1])
    _record(result)
    ax = ax or _pyplot().subplots(layout="constrained")[1]
    shots, values, errors = np.array(result.history).T
    ax.loglog(shots, errors, "o-", label="standard error")
    ax.loglog(shots, errors[0] * np.sqrt(shots[0] / shots), ":", color="grey", label="1 / √shots")
    if result.systematic:
        ax.axhline(result.systematic, linestyle="-.", color="C3", label="systematic error")
    if exact is not None:
        ax.loglog(shots, np.abs(values - exact), "s--", label="true error")
    ax.set(xlabel="shots", ylabel="error")
    ax.legend()
    return ax.figure


def effects(data: Result | Record, wires: Sequence[Hashable] | None = None) -> Any:
    """Plot what each wire was measured along, on the Bloch sphere, in the first and last round.

    An arrow's length is proportional to the weight of its effect, times its share of the shots.

    Args:
        data: a `Result` or a `Record`.
        wires: those to show; by default the first four.

    Returns:
        The matplotlib figure.

    Raises:
        ValueError: if there is no measured data, or none of some wire.

    Example:
        >>> result = povm.Record.from_counts({"Z": {"0": 750, "1": 250}}).estimate(qml.Z(0))
        >>> povm.plotting.effects(result).savefig("bases.png")
    """
    record = _record(data)
    wires = record.wires[:4] if wires is None else wires
    if unknown := [wire for wire in wires if wire not in record.wires]:
        raise ValueError(f"The record has no wires {unknown}, only {list(record.wires)}.")
    figure, grid = _pyplot().subplots(
        2,
        len(wires),
        figsize=(2.6 * len(wires), 5.4),
        subplot_kw={"projection": "3d"},
        squeeze=False,
        layout="constrained",
    )
    for row, index, title in zip(grid, (0, -1), ("first round", "last round"), strict=True):
        mean = _mean_effects(record._rounds[index])
        for ax, wire in zip(row, wires, strict=True):
            _draw_sphere(ax, mean[record.wires.index(wire)])
            ax.set_title(f"wire {wire}, {title}", fontsize=10, parse_math=False)
    return figure


def calibration(calibration: Calibration, *, ax: Any = None) -> Any:
    """Plot each qubit's errors, with a bar for each outcome: P(1|0) and P(0|1) for a readout.

    Args:
        calibration: a `Calibration`.
        ax: the axes to draw on; by default those of a new figure.

    Returns:
        The matplotlib figure.

    Raises:
        TypeError: if it is not a calibration.

    Example:
        >>> counts = {"0": {"0": 980, "1": 20}, "1": {"0": 50, "1": 950}}
        >>> povm.plotting.calibration(povm.Calibration.from_counts(counts)).savefig("readout.png")
    """
    if not isinstance(calibration, Calibration):
        raise TypeError(f"Expected a Calibration, got {calibration!r}.")
    ax = ax or _pyplot().subplots(layout="constrained")[1]
    for position, report in enumerate(calibration):
        errors = 100 * report.errors.ravel()
        native = len(errors) == 2
        ax.bar(
            position + 0.8 * ((np.arange(len(errors)) + 0.5) / len(errors) - 0.5),
            errors,
            0.8 / len(errors),
            yerr=100 * report.stderr[0, [0, 1], [0, 1], [0, 1]] if native else None,
            color=[f"C{outcome}" for outcome in range(len(errors))],
            label=["P(1|0)", "P(0|1)"] if native and position == 0 else None,
        )
    labels = [str(qubit) for qubit in calibration.qubits]
    ax.set_xticks(range(len(labels)), labels, parse_math=False)
    ax.set_title(calibration.backend, parse_math=False)
    ax.set(xlabel="qubit", ylabel="error (%)")
    if ax.get_legend_handles_labels()[0]:
        ax.legend()
    return ax.figure


def weights(data: Result | Record, observable: Any = None, *, ax: Any = None) -> Any:
    """Plot histograms of the single shots' estimates in the first and last round, on a log scale.

    Args:
        data: a `Result` or a `Record`.
        observable: what the shots estimate; by default the result's own.
        ax: the axes to draw on; by default those of a new figure.

    Returns:
        The matplotlib figure.

    Raises:
        ValueError: if there is no measured data.

    Example:
        >>> result = povm.Record.from_counts({"Z": {"0": 750, "1": 250}}).estimate(qml.Z(0))
        >>> povm.plotting.weights(result).savefig("weights.png")
    """
    record = _record(data)
    if observable is None and isinstance(data, Result):
        observable = data.observable
    sums = read_observables([observable], record.wires)
    ax = ax or _pyplot().subplots(layout="constrained")[1]
    counts = sorted({1, record.rounds})
    samples = [shot_weights(record._rounds[:count], sums, record.duals) for count in counts]
    edges = np.histogram_bin_edges(np.concatenate(samples), 80)
    for count, sample in zip(counts, samples, strict=True):
        label = f"round {count}, variance {sample.var():.3g}"
        ax.hist(sample, edges, density=True, log=True, histtype="step", label=label)
    ax.set(xlabel="weight", ylabel="density")
    ax.legend()
    return ax.figure


def _search(found: Minimum, exact: float | None, ax: Any) -> Any:
    shots, _, excess, values, errors = map(list, zip(*found.history, strict=True))
    floor, name = (found.value, "final") if exact is None else (exact, "exact")
    above = np.subtract(values, floor)
    ax.errorbar(shots, above, errors, fmt="s", label=f"energy before the step - {name} energy")
    ax.plot(shots, excess, "o-", label="bound on the excess after it")
    ax.axhline(found.tolerance, linestyle=":", color="grey", label="tolerance")
    if found.systematic:
        ax.axhline(found.systematic, linestyle="-.", color="C3", label="systematic error")
    ax.set(xscale="log", xlabel="shots", ylabel="energy above the minimum")
    ax.set_yscale("symlog", linthresh=found.tolerance)
    ax.legend()
    return ax.figure


def _pyplot() -> Any:
    try:
        from matplotlib import pyplot
    except ImportError as error:
        raise ImportError("Plots need matplotlib: pip install matplotlib") from error
    return pyplot


def _record(data: Result | Record) -> Record:
    record = data.record if isinstance(data, Result) else data
    if not isinstance(record, Record):
        raise ValueError(f"There is no measured data to plot in {data!r}.")
    return record


def _mean_effects(measured: Round) -> np.ndarray:
    """Each wire's effects, each times the share of the shots that it served: (wires, M, 4)."""
    if measured.random and not measured.fixed:
        return np.tensordot(measured.random.povm.shares, measured.frame.scaled, axes=1)
    effects = measured.axes.effects
    shots = [np.bincount(own, measured.repeats, effects.shape[1]) for own in measured.settings.T]
    return (effects * np.array(shots)[..., None, None]).reshape(len(effects), -1, 4)


def _draw_sphere(ax: Any, effects: np.ndarray) -> None:
    circle = np.linspace(0, 2 * np.pi, 100)
    ring = np.array([np.cos(circle), np.sin(circle), 0 * circle])
    for axis, name in enumerate("XYZ"):
        ax.plot(*np.roll(ring, axis, axis=0), color="lightgrey", linewidth=0.8)
        ax.text(*1.2 * np.eye(3)[axis], name, ha="center", va="center")
    effects = effects[effects[:, 0] > 0]
    for outcome, vector in enumerate(effects[:, 1:] / effects[:, 0].max()):
        ax.plot(
            *np.stack([0 * vector, vector], axis=1), color=f"C{outcome}", marker="o", markevery=[1]
        )
    ax.set_box_aspect((1, 1, 1), zoom=1.25)
    ax.view_init(20, 30)
    ax.set_axis_off()
