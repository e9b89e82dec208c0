"""The rough seconds of one core that PERK's training takes. `signal_seconds` is the time to simulate one tissue."""

from hpcqmri.estimators.perk import region_training
from hpcqmri.estimators.perk.training import SHARD, TRIAL_FEATURES, TRIAL_SAMPLES, samples_per_sum


def model_seconds(samples: int, features: int, trials: int, signal_seconds: float) -> float:
    """Return the time to train one model, after trying so many bandwidths."""
    summing = 3e-11 * (samples * features**2 + trials * TRIAL_SAMPLES * TRIAL_FEATURES**2)
    drawn = 2 * samples + (trials + 5) * SHARD
    drawing = drawn * (signal_seconds + 5e-9 * features)
    solving = 3e-10 * (features**3 + trials * TRIAL_FEATURES**3)
    return summing + drawing + solving


def region_seconds(samples: int, features: int, signal_seconds: float) -> float:
    """Return the time to train the weights for regions, beside a model of so many samples and features."""
    features = min(features, region_training.MOST_FEATURES)
    tissues = region_training.tissues_for(samples)
    drawn = 2 * tissues + 3 * region_training.SHARD
    drawing = drawn * (3 * signal_seconds + 3e-9 * features * region_training.COPIES)
    summing = 3e-11 * tissues * features**2
    return drawing + summing


def longest_step_seconds(samples: int, features: int, signal_seconds: float) -> float:
    """Return the least time of the longest step, which sums the moments of its share of the samples."""
    return min(samples, samples_per_sum(samples)) * (1e-11 * features**2 + signal_seconds)
