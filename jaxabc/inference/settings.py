"""Every tuned number of `infer` and `train`, with its reason, and the plans that follow from them.

Those of a single network or regression stand at the top of its file in `learning/`.
"""

import math

import numpy as np
from scipy.optimize import brentq

from jaxabc.learning.density import MixtureDensity

# --- Budgets and rounds
DEFAULT_BUDGET = 100_000
MIN_BUDGET = 500  # less cannot train a network and test it too
MIN_TABLE = 100
SMALL_BUDGET = 30_000  # up to here simulations are what limits accuracy, and beyond it training
MIN_ROUND = 120  # simulations; fewer would not move the posterior
FIRST_ROUND = 200  # at least, since it has the whole prior to cover
# The most rounds, and the first one's share. A summary costs more to learn, and more simulations.
PLAIN_ROUNDS, RAW_ROUNDS = (8, 0.1), (5, 0.15)
LEAST_GROWTH = 0.02  # a budget that grew by less is not worth another round
BATCHES = 64  # to a budget, at least, so that rounds can end near where they were planned to
PIECE_BATCHES = 32  # between two chances to save
PIECE_CALLS = 2048  # the same for a Python simulator, whose workers idle at the end of a piece

# --- The pool
POOL_NUMBERS = 2**26  # 256 MiB in float32; replacing it takes a second copy
FEATURE_ROOM = 200  # about the fixed features of a row
POOL_ROWS = (3000, 200_000)  # more rows than the upper bound would not be trained on even once
HELD_OUT = 8  # one simulation in so many is never trained on
MIN_ROWS = 5  # of either kind
KEPT = 0.85  # of a round's simulations, the closest; the rest would spend the network elsewhere
CLOSER, MIN_CLOSER = 0.4, 2000  # the share that a last fit tries alone, and the rows it needs
TESTED = (1024, 2**21)  # at most so many data sets, and numbers, decide how data are read
MIN_TESTED = 100  # fewer cannot show that order matters, so it is taken to

# --- Training
NETWORK_BUDGET = 5000  # below it, a network has about as many weights as there are simulations
MAX_PLAIN = 32  # numbers in a data set that need no network, and whose likelihood is learned
BUMPS = 32  # of the network for sets
NETWORK_BATCH = 64  # a larger one leaves a CPU's cache, and learns no more for its time
NETWORK_RATE = 8e-3  # small networks with few steps gain from a high one
NETWORK_EPOCHS = (4, 8)  # in an earlier round, and in the last
NETWORK_STEPS = ((400, 1500), (800, 7000))  # their bounds, which keep a run within four minutes
NETWORK_ROWS = {"set": 200, "series": 150}  # of a data set; longer ones get fewer steps
DENSITY_PACE = (0.05, 0.2)  # steps for each row, in an earlier round and in the last
DENSITY_STEPS = ((800, 2000), (1500, 7000))
TRAIN_PACE, TRAIN_STEPS = 0.3, (2000, 100_000)  # `train` must learn the whole prior's posteriors
TRAIN_NETWORK_STEPS = (800, 16_000)
TRAIN_FIRST = 0.1  # of a large budget, for a first estimator that an early end can return
SUMMARY_POOLS = 8  # at most, and half the budget; the rest is for the density, which needs more
MAX_REDUCED = 2**21  # summaries that `train` holds; the latest, if there are more
EDGE_SIMULATIONS = 50  # where the prior is so thin that fewer lie beyond, no likelihood is learned
SLIVER_SIMULATIONS = 400  # next to a bound; their density must give a slope too
MEMBERS = 3  # networks that are trained apart and then mixed, which evens out their errors
LIKELIHOOD_COMPONENTS = 4  # a likelihood is usually much simpler than its posterior

# --- The proposal
COVERED = 0.98  # the share of the latest posterior under its flat top
LAYERS = ((0.85, 1.3), (0.15, 2.6))  # shares and widths of a mixture's copies: body and tails
MAX_MODES = 32  # components, before those copies
MEMORY = 0.03  # the share of the proposal before, so that no one round can drop a mode
MIN_THINNED = 0.01  # the least share of the mixture's draws that thinning keeps
MAX_WEIGHT = 8  # in training, against 1 under every round's flat top
MAX_REST = 10  # what is left of a draw's weight, against its median

# --- Answers
DRAWS = (2000, 10_000)  # to aim the next round, and for the result
ANCHORS = 32  # posterior draws at which two data sets' posteriors are compared
MAX_DISTANCE = 0.7  # beyond it the weights of a nearby simulation vary too much
MAX_LOG_RATIO = 3  # the bound on such a weight; a normal one passes it once in 50,000
# Effective simulations that make a sample by themselves: as many as stand behind a learned
# posterior's draws, within these bounds. Unlike those draws, they put no mass between modes.
ENOUGH = (1000, 2000)
RIVALS = 126  # draws against each held-out parameter, which the members share equally
JUDGES = (40, 120, 400)  # held-out simulations: at least, and at most in an earlier or last round
MARGIN = 0.1  # nats by which a likelihood must beat simulations, which depend less on a network
MIN_TRUST = 0.4  # the least weight of this round's score against those before
LOSSES, LOSS_BUDGET = 2, 15_000  # clear losses in a row, past so many simulations, end a likelihood
MAX_FAILING = 0.005  # a likelihood of the successes alone lacks the chance of success
MAX_RECENT = 100_000
MAX_LEAP = 4.0  # a likelihood is trusted to this log factor below a proposal's flat top
# Until this share of the budget is spent, the learned posterior aims too. It errs by being wide,
# where a young likelihood misplaces narrow modes.
CAUTION = 0.4
LIKELIHOOD_REGION = (0.01, 0.35)  # the most it leaves out of the latest round, and of all rounds

# --- Diagnostics
LEVEL = 0.9
MISCALIBRATED = (0.8, 0.002)  # a coverage below the first, with a p-value below the second
IMPROVING = (1.1, 1.35)  # a narrowing that is mentioned, and one that is warned of
MIN_KEPT = 0.5  # of the posterior, within the round before's intervals
MAX_CAPPED = 0.02
MIN_ESS_SHARE = 0.05
CLOUD_ROWS = 6000  # among which the observed data should not stand out


def pool_limit(width: int) -> int:
    """The most simulations of `width` numbers that are held at once."""
    return int(np.clip(POOL_NUMBERS // (width + FEATURE_ROOM), *POOL_ROWS))


def round_ends(done: int, budget: int, batch_size: int, limit: int, *, raw: bool) -> list[int]:
    """The simulations after each further round. They grow geometrically, from at most `limit`."""
    left, (most, share) = budget - done, RAW_ROUNDS if raw else PLAIN_ROUNDS
    count = most if not done else int(np.clip(round(2 * math.log2(budget / done)), 1, most))
    count = max(min(count, left // MIN_ROUND), 1)
    share *= 2 if raw and not done and budget < SMALL_BUDGET else 1
    first = min(max(share * left, share * most * left / count, min(FIRST_ROUND, left / 2)), limit)
    first, ends = min(first, left / 2), np.zeros(0)
    if count > 1:
        ratio = brentq(lambda r: first * sum(r**i for i in range(count)) - left, 0.01, left)
        ends = np.cumsum(first * ratio ** np.arange(count - 1))
    batches = {max(round(end / batch_size), 1) for end in ends} | {left // batch_size}
    return [done + n * batch_size for n in sorted(batches) if 0 < n * batch_size <= left]


def accepted(done: int) -> int:
    """The simulations that count as near the data: a twentieth, or more of a small budget."""
    return int(min(max(done / 20, min(done / 4, 1000)), 20_000))


def mixture_for(budget: int, *, local: bool) -> MixtureDensity:
    """`local` is for a learned summary near one data set, where a larger network overfits."""
    small = local or budget <= SMALL_BUDGET
    return MixtureDensity(8, depth=2) if small else MixtureDensity(16, depth=3)


def density_batch(budget: int) -> int:
    return 128 if budget <= SMALL_BUDGET else 256


def density_steps(rows: int, budget: int, *, last: bool) -> int:
    """Earlier rounds only aim the next one, so they train less."""
    return int(
        np.clip(rows * DENSITY_PACE[last] * 256 / density_batch(budget), *DENSITY_STEPS[last])
    )
