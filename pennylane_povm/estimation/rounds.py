"""The outcomes of one POVM, and the effects that explain them."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ..povms.detector import Detector, Response, Site
from ..povms.effects import is_informationally_complete
from ..povms.povm import POVM, LocalPOVM, stack_padded

FOLDS = 2
# Each fold of each component needs two settings to show a spread.
LEAST_PER_COMPONENT = 2 * FOLDS
_SAMPLE_SHOTS = 100_000  # more would teach the duals next to nothing


@dataclass(frozen=True, eq=False)
class Frame:
    """A POVM as the estimator sees it. Component c has the effects `scales[c] * effects`."""

    effects: np.ndarray  # (wires, M, 4) given the setting, padded with zeros
    scales: np.ndarray  # (components, wires, M) the probability of each outcome's setting
    setting_of: np.ndarray  # (wires, M) each outcome's setting; 0 for all relabelled outcomes

    @cached_property
    def same_setting(self) -> np.ndarray:
        """1 where two outcomes of a wire belong to one setting, else 0: (wires, M, M)."""
        return (self.setting_of[:, :, None] == self.setting_of[:, None, :]).astype(float)

    @cached_property
    def scaled(self) -> np.ndarray:
        """The effects of each component: (components, wires, M, 4)."""
        return self.scales[..., None] * self.effects


@dataclass(frozen=True, eq=False)
class Round:
    """Raw outcomes of one POVM. Settings are ordered by component, and shots by setting."""

    povm: POVM
    counts: np.ndarray  # (components,) settings of each component
    settings: np.ndarray  # (settings, wires) uint8
    repeats: np.ndarray  # (settings,) shots of each setting
    outcomes: np.ndarray  # (shots, wires) uint8: the qubit's bit, plus twice its ancilla's
    weight: float  # relative to the other rounds, and fixed before this one was measured
    sites: tuple[Site, ...]
    labels: np.ndarray | None = None  # (shots, wires) uint8, if any wire relabels
    detector: Detector | None = None  # None takes the device to be ideal
    time: float = 0.0  # when it was measured, in seconds since 1970

    @property
    def shots(self) -> int:
        """The number of shots."""
        return len(self.outcomes)

    @property
    def folds(self) -> int:
        """The parts that train each other's duals. The smallest rounds cannot be divided."""
        return FOLDS if self.counts.min() >= LEAST_PER_COMPONENT else 1

    @cached_property
    def cells(self) -> list[list[tuple[int, int, int]]]:
        """For each fold and component: its first setting, its last plus one, and its first shot."""
        sizes = np.diff(np.outer(self.counts, np.arange(self.folds + 1)) // self.folds).ravel()
        starts = sizes.cumsum() - sizes
        shots = np.add.reduceat(self.repeats, starts)
        table = np.stack([starts, starts + sizes, shots.cumsum() - shots], axis=1)
        cells = [(start, stop, shot) for start, stop, shot in table.tolist()]
        return [cells[fold :: self.folds] for fold in range(self.folds)]

    def chunks(
        self, fold: int, component: int, shots: int
    ) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """A cell's codes and repeats, in runs of whole settings with about so many shots.

        Codes (shots, wires) are the outcomes as indices into the frame's effects.
        """
        start, stop, shot = self.cells[fold][component]
        step = max(1, shots // int(self.repeats[start]))
        for low in range(start, stop, step):
            settings = slice(low, min(low + step, stop))
            repeats = self.repeats[settings]
            rows = slice(shot, shot := shot + int(repeats.sum()))
            if self.labels is not None:
                yield self.labels[rows], repeats
            else:
                yield (
                    raw_codes(self.povm, self.settings[settings], repeats, self.outcomes[rows]),
                    repeats,
                )

    def sample(self, without: int | None = None, most: int = _SAMPLE_SHOTS) -> np.ndarray:
        """The codes of all folds but one, or of a fair part of them with about `most` shots."""
        folds = [fold for fold in range(self.folds) if fold != without]
        if not folds:
            return self.outcomes[:0]
        shots = np.ceil(self.counts * (most / self.counts.sum() / len(folds))).astype(int).tolist()
        return np.concatenate(
            [next(self.chunks(f, c, n))[0] for f in folds for c, n in enumerate(shots)]
        )

    @cached_property
    def responses(self) -> tuple[Response, ...]:
        """Each wire's calibrated effects; empty without a detector."""
        if self.detector is None:
            return ()
        return tuple(map(self.detector.response, self.sites, self.povm.stages))

    @cached_property
    def frame(self) -> Frame:
        """The effects, calibrated if there is a detector."""
        if self.detector is None:
            return build_frame(self.povm)
        frame = build_frame(self.povm, [response.effects for response in self.responses])
        for site, effects in zip(self.sites, frame.effects, strict=True):
            if not is_informationally_complete(effects):
                raise ValueError(
                    f"The calibrated POVM on qubit {site.qubit!r} is not informationally "
                    "complete: its readout carries no information. Use another qubit."
                )
        return frame


def raw_codes(
    povm: POVM, settings: np.ndarray, repeats: np.ndarray, outcomes: np.ndarray
) -> np.ndarray:
    """Setting × outcomes per setting + outcome: (shots, wires) uint8."""
    codes = settings * povm.widths
    if len(codes) < len(outcomes):
        codes = np.repeat(codes, repeats, axis=0)
    codes += outcomes
    return codes


def by_code(local: LocalPOVM, effects: np.ndarray) -> np.ndarray:
    """Effects (..., K, outcomes, 4) of a stage, as (..., M, 4) after any relabelling."""
    if local.relabelling is None:
        return effects.reshape(*effects.shape[:-3], -1, 4)
    weighted = effects * local.probabilities[:, None, None]
    return local.relabelling.T @ weighted.reshape(*effects.shape[:-3], -1, 4)


def build_frame(povm: POVM, stage_effects: list[np.ndarray] | None = None) -> Frame:
    """The frame of `povm`, whose stages have these effects (ideal ones by default)."""
    stage_effects = stage_effects or [local.ideal_effects for local in povm.locals]
    effects = stack_padded(map(by_code, povm.locals, stage_effects))
    setting_of = np.zeros(effects.shape[:2], np.int64)
    scales = np.ones((len(povm.shares), *effects.shape[:2]))
    for wire, (local, given) in enumerate(zip(povm.locals, stage_effects, strict=True)):
        if local.relabelling is None:
            bases, width = given.shape[:2]
            setting_of[wire, : bases * width] = np.arange(bases * width) // width
            scales[:, wire] = povm.probabilities[:, wire, setting_of[wire]]
    return Frame(effects, scales, setting_of)
