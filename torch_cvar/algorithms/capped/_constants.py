"""Every schedule and tuned number of the method. docs/algorithms.md gives the reasons.

Each is a share or a count, so none depends on the level or the scale of the rewards.
"""

from typing import NamedTuple

import numpy as np


class Schedule(NamedTuple):
    """A value that moves linearly from `first` to `last` between two points of a run's progress."""

    first: float
    last: float
    start: float = 0.0
    end: float = 1.0

    def __call__(self, progress: float) -> float:
        return float(np.interp(progress, (self.start, self.end), (self.first, self.last)))


# The schedules. The step size, the target divergence and both bonuses also fall linearly to zero.
CAP_SPREAD = Schedule(1, 0.25, 0.4, 0.85)  # Of the drawn caps, as a share of their range.
NEAR_SHARE = Schedule(0, 0.6, 0.2, 0.85)  # Of the caps that are drawn close to the best one.
CAP_RATE = Schedule(0.2, 0)  # Of the best cap, toward each update's choice.
NOVELTY_SHARE = Schedule(0.7, 0, 0, 0.25)  # Of novelty in the advantage.
GUIDE_SHARE = Schedule(0.6, 0, 0.2, 0.4)  # Of the discounted reward in the rest of it.
BIASED_GUIDE_SHARE = Schedule(0.6, 0, 0.65, 1)  # Its least share, where the critic is biased.
MOST_LOG_STD = Schedule(0, -1.5)  # Of a bounded continuous action, in units of half its range.

AVERAGING_RATE = 0.1  # Of every running average of a batch's figures.

# The caps.
RECENT_EPISODES = 200
TOP_QUANTILE = 0.97
RANGE_MARGIN = 0.3  # Beyond the recent returns' CVaR and top quantile.
NARROW_WIDTH = 0.1  # Of the draws near the best cap, and the least share under the median.
THIN_TAIL = 0.01  # Under this alpha, the random actions of exploration can fill the whole tail.

# The critics and the advantages.
CRITIC_HIDDEN = 64, 64
LAMBDAS = 0.3, 0.95  # The actor's, for an exact critic and a biased one. Critics have the second.
BIAS_CORRELATIONS = 0.015, 0.03  # Of successive errors, for the same two critics.
HIDDEN_STATE_CORRELATIONS = 0.05, 0.1  # Of errors with the return so far: none, and clear.
DISCOUNT = 0.99  # The guide's.
GUIDE_EPISODES = 800  # Its schedule cannot end before this many have been played.

# PPO, with replay.
LOG_STD_LR_SCALE = 5.0  # A log standard deviation has far to go, and one weight to do it with.
LOSS_SCALE = 0.3  # It keeps most gradients under the norm at which they are clipped.
ENTROPY = 0.2
CLIP = 0.2
TARGET_KL = 0.02
MINIBATCH_STEPS = 256
MINIBATCHES = 4, 64  # The fewest and the most.
EPOCHS = 2
UPDATE_STEPS = 4096  # Replay fills a smaller batch up to this.
# A rollout holds parts of only a few long episodes, so replay makes it this many times as large.
# The schedule is in steps of the mean episode.
LONG_REPLAY, MOST_UPDATE_STEPS = Schedule(1, 4, 200, 400), 16_384
MAX_RATIO = 5.0
WARM_UP_UPDATES = 10  # For a trained policy, while its critic is new.

# A memory comes into use once the past explains this share of the variance of some outcome of a
# step, by this many standard errors. The schedule is in updates, since more inputs speed up the
# first ones even where they add nothing.
MEMORY_GAIN, MEMORY_STANDARD_ERRORS = Schedule(0.25, 0.03, 5, 14), 4.0
MEMORY_FADE = 0.125  # What each update then adds to the gain of its summary.

# A bound on the return's CVaR. A high multiplier makes a policy so careful that it never recovers.
MULTIPLIER_START = 0.4  # Until then it is at most 1, since a low CVaR comes from exploration.
MULTIPLIER_RATE, LOG_MULTIPLIERS = 0.08, (-4.0, 2.3)
MOST_ROOM = 3.0  # Over the bound, in standard deviations of the return past the first.
BOUND_MARGIN = 0.2  # In standard errors of the recent CVaR. Greedy play usually adds to it.

# Limits on costs. The caps' range ends at the limit.
CAP_DEVIATIONS = 4.0  # Of the cost. The range is at least this wide, if costs can be that low.
FIRST_CAP = 0.4  # Under the limit, as a share of it.
LIMIT_CAP_RATE = 0.5  # Of `CAP_RATE`.
NEAR_TERMS = Schedule(0, 0.7, 0.2, 0.8)  # The share of the caps that are drawn close to the best.
FIRST_PRICE_POWER = 0.6  # Of 1 / alpha.
CONTROL_CORRELATIONS = 0.06, 0.1  # Of the return's errors, over which that power falls to zero.
PRICE_RANGE = 5.0  # Of the log-price, to each side of the first.
PRICE_SPREAD = Schedule(1.5, 0.5, 0.3, 0.8)  # Of the drawn log-prices, to each side of the best.
PRICES_START = 0.1  # Until then, the policy has yet to learn what a price means.
PRICE_RATE = Schedule(0.15, 0)  # Of the log-price, for each unit of excess.
PRICE_UPDATES = 300  # A run with fewer moves its prices up to three times as fast.
EXCESS_RATE, MOST_EXCESS = 0.3, 0.5  # Of the running excess, and the most of it that counts.
PRICE_SHIFT_RATE = Schedule(0.03, 0, 0.5, 0.7)  # Of the centre of the price as an input.
UNIT_DECAY = 0.98  # The prices' unit follows that of the return down at most this fast.
CAUTION = -0.12, 0.7  # What a unit of it adds to the cap, in widths, and to the log-price.
