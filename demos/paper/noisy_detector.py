"""The old place of `benchmarks.hanoi`."""

from benchmarks.hanoi import PAIRS, NoisyDetectorSampler, true_effects

__all__ = ["PAIRS", "NoisyDetectorSampler", "true_effects"]
