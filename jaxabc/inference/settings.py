"""The tuned numbers of `infer` and `train`, with their reasons.

Those of a single answer, network or regression stand at the top of its own file.
"""

from typing import NamedTuple

import numpy as np

# --- Budgets and rounds
DEFAULT_BUDGET = 100_000
MIN_BUDGET = 500  # less cannot train a network and test it too
MIN_TABLE = 100
SMALL_BUDGET = 30_000  # up to here simulations are what limits accuracy, and beyond it training
FIRST_ROUND = (0.1, 200, 6000)  # its share of the budget, and its bounds: it has the prior to cover
MIN_VALID = 100  # simulations that did not fail, before a first answer
SEARCH_ROUND = (0.06, 120, 4000)  # the same for a round that follows a moving posterior
SEARCH = 0.7  # of the budget, the most that such rounds may take
MAX_ROUNDS = 24
QUICK_ROUNDS = 4  # most runs end within so many
LATE_ROUND = 0.35  # of what is left, for a round between the search and the last
MOVING = (0.35, 0.04)  # nats by which a moving posterior's entropy falls; and more for each column
LOOSE = 2.0  # times the answer's width; false modes were seen from about here on
LEAST_GROWTH = 0.02  # a budget that grew by less is not worth another round
BATCHES = 64  # to a budget, at least, so that rounds can end near where they were planned to
PIECE_BATCHES = 32  # between two chances to save
PIECE_CALLS = 2048  # the same for a Python simulator, whose workers idle at the end of a piece

# --- The store
STORE_NUMBERS = 2**26  # 256 MiB in float32; replacing it takes a second copy
FEATURE_ROOM = 200  # about the fixed features of a row
STORE_ROWS = (3000, 200_000)  # more rows than the upper bound would not be trained on even once
MIN_ROWS = 5  # to train on, and to hold out
MAX_REDUCED = 2**21  # summaries that `train` holds; the latest, if there are more


# --- The proposal
class Shape(NamedTuple):
    layers: tuple[tuple[float, float], ...]  # shares and widths of the posterior's mixture
    covered: float  # the share of that posterior under the flat top


FOR_POSTERIOR = Shape(((0.85, 1.3), (0.15, 2.6)), 0.98)
# A likelihood needs no flat top, and a low one would starve a narrow mode for a faint, broad one.
FOR_SEARCH = FOR_POSTERIOR._replace(covered=0.5)
# It is learned like a regression, whose slopes are more precise the wider its parameters lie.
FOR_LIKELIHOOD = Shape(((0.8, 2.2), (0.2, 3.5)), 0.5)
RECENT = (0.7, 0.2, 0.1)  # shares of the latest proposals, from which a likelihood is sampled
MIN_THINNED = 0.01  # the least share of the mixture's draws that thinning keeps
THINNED = 0.1  # the quantile of the latest round's weights below which rows are thinned
OUTERMOST = 0.005  # of some simulations, the share that is taken to lie beyond their region
SURROUNDINGS = 1.1  # in radii of the latest round: so far out, a likelihood uses earlier ones too
MAX_WEIGHT = 10  # of a draw, against the median

# --- Answers
CONTRASTS = 31  # draws against each held-out simulation's own parameters
MAX_HELD_OUT = 512
MARGIN = 0.1  # nats by which `train`'s likelihood of plain numbers must beat the quicker posterior
TRUSTED_POWER = 0.75  # training's own errors seldom call for more tempering of a likelihood


def store_limit(width: int) -> int:
    """The most simulations of `width` numbers that are held at once."""
    return int(np.clip(STORE_NUMBERS // (width + FEATURE_ROOM), *STORE_ROWS))


def accepted(count: int) -> int:
    """How many of `count` simulations are near the data: a twentieth, or a larger share of few."""
    return int(min(max(count / 20, min(count / 4, 1000)), 20_000))


class Effort(NamedTuple):
    """How much a fit may cost."""

    training: float  # times the usual number of steps
    particles: int  # of the SMC that samples a likelihood, at least
    draws: int  # of each answer
    held_out: int  # the most simulations that judge the answers

    def steps(self, batches: float, least: int, most: int) -> int:
        """Usually eight passes over so many batches, but within those bounds."""
        share = self.training
        return int(np.clip(8 * batches * share, least * min(share, 1), most * share))


BRIEF = Effort(0.25, 512, 1024, MAX_HELD_OUT // 4)  # an early round only aims the next
FULL = Effort(1, 1024, 4096, MAX_HELD_OUT)
AMORTISED = FULL._replace(training=3)  # the whole prior takes longer to learn
