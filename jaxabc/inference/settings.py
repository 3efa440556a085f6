"""The tuned numbers of `infer` and `train`, with their reasons, and the plans made of them.

Those of a single answer, network or regression stand at the top of its own file.
"""

from typing import NamedTuple

import numpy as np

from jaxabc.learning.density import MixtureDensity
from jaxabc.learning.training import Training

# --- Budgets and rounds
DEFAULT_BUDGET = 100_000
MIN_BUDGET = 500  # less cannot train a network and test it too
MIN_TABLE = 100
SMALL_BUDGET = 30_000  # up to here simulations are what limits accuracy, and beyond it training
FIRST_ROUND = (0.1, 200, 6000)  # its share of the budget, and its bounds: it has the prior to cover
MIN_VALID = 100  # simulations that did not fail, before a first answer
SEARCH_ROUND = (0.06, 120, 4000)  # the same for a round that follows a moving posterior
SEARCH = 0.6  # of the budget, the most that such rounds may take
MAX_ROUNDS = 24
LATE_ROUND = 0.35  # of what is left, for a round with a costly fit that is not the last
MAX_LATE = 4  # such rounds
MOVING = (0.35, 0.04)  # nats by which a moving posterior's entropy falls; and more for each column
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
# The share of the latest posterior under its flat top. A likelihood needs none, and a low top would
# starve a narrow mode for the sake of a faint, broad one.
COVERED = {"posterior": 0.98, "likelihood": 0.5}
# Shares and widths of the copies of a mixture that is fitted to that posterior. A likelihood is
# learned like a regression, whose slopes are more precise the wider its parameters lie.
NARROW, WIDE = ((0.85, 1.3), (0.15, 2.6)), ((0.8, 2.2), (0.2, 3.5))
RECENT = (0.7, 0.2, 0.1)  # shares of the latest proposals, from which a likelihood is sampled
MIN_THINNED = 0.01  # the least share of the mixture's draws that thinning keeps
THINNED = 0.1  # the quantile of the latest round's weights below which rows are thinned
OUTERMOST = 0.005  # of some simulations, the share that is taken to lie beyond their region
SURROUNDINGS = 1.1  # in radii of the latest round: so far out, a likelihood uses earlier ones too
MAX_WEIGHT = 10  # of a draw, against the median

# --- Answers
COMPARED_DRAWS = 32  # posterior draws at which two data sets' posteriors are compared
CONTRASTS = 63  # draws against each held-out simulation's own parameters
MAX_HELD_OUT = 512
MODE_PARTICLES = 256  # for each mode, which gives its share to about a tenth of itself
MARGIN = 0.1  # nats by which a likelihood of plain numbers must beat a simpler answer
TRUSTED_POWER = 0.75  # training's own errors seldom call for more tempering of a likelihood
CHEAP_ROWS = 64  # a likelihood of fewer rows costs hardly more than the sampler's own bookkeeping
LOSSES = 2  # clear losses in a row that end a likelihood


def store_limit(width: int) -> int:
    """The most simulations of `width` numbers that are held at once."""
    return int(np.clip(STORE_NUMBERS // (width + FEATURE_ROOM), *STORE_ROWS))


def accepted(count: int) -> int:
    """How many of `count` simulations are near the data: a twentieth, or a larger share of few."""
    return int(min(max(count / 20, min(count / 4, 1000)), 20_000))


class Effort(NamedTuple):
    """How much a fit may cost. Earlier rounds only aim the next one, so they get less."""

    budget: int
    last: bool
    searching: bool = False  # the posterior is still being sought
    amortised: bool = False  # for the whole prior, which takes longer to learn
    plain: bool = False  # the data are a few numbers, on which networks are cheap
    checking: bool = False  # a learned posterior is only to check a likelihood

    @property
    def is_small(self) -> bool:
        return self.budget <= SMALL_BUDGET

    @property
    def members(self) -> int:
        """Networks that are trained apart and then combined, which evens out their errors."""
        cheap = self.plain and self.is_small and not self.checking
        return 4 if self.last and cheap else 2

    @property
    def depth(self) -> int:
        """The number of residual blocks in which a likelihood reads the parameters.

        One leaves twice the bias of two, which adds up over pooled subjects. Plain numbers have no
        network on rows, so they get a third once there are simulations enough.
        """
        return 3 if self.plain and not self.is_small else 2

    @property
    def draws(self) -> int:
        return 10_000 if self.last else 1024

    def particles(self, modes: int) -> int:
        least = 2048 if self.last else 1024 if self.plain else 512
        return int(np.clip(MODE_PARTICLES * modes, least, 4096 if self.plain else 2048))

    def held_out(self, width: int) -> tuple[int, int]:
        """The least and the most data sets of `width` numbers that judge the answers."""
        most = int(np.clip(2**16 // width, MAX_HELD_OUT // 2, MAX_HELD_OUT))
        return 40, most if self.last else most // 4

    def mixture(self, size: int) -> MixtureDensity:
        """Near one data set, a larger network overfits a learned summary.

        There the correlations hardly change with the data, and the density's regression has them.
        """
        small = self.is_small or not (self.plain or self.amortised)
        mixture = MixtureDensity(8, depth=2) if small else MixtureDensity(16, depth=3)
        return mixture if self.amortised else mixture.diagonal_if_large(size)

    def _steps(self, examples: float, least: int, most: int) -> int:
        """Training steps: 8 passes over `examples` batches in a last fit, and fewer before."""
        scale = (
            (1 + 2 * self.amortised)
            if self.last and not self.checking
            else 1 / (3 + 2 * self.searching)
        )
        return int(np.clip(8 * examples * scale, least * min(scale, 1), most * scale))

    def density(self, rows: int) -> Training:
        batch = 128 if self.is_small else 256
        return Training(self._steps(6 * rows / batch, 1800, 7000 if self.plain else 4000), batch)

    def network_steps(self, rows: int) -> int:
        return self._replace(amortised=False)._steps(rows / 64, 800, 7000 * (1 + self.amortised))

    def likelihood(self, rows: int, length: int) -> Training:
        """The plan for data sets of `length` rows. A step's 2,000 or so rows fit a CPU's cache."""
        if length == 1:
            return self.density(rows)
        batch = int(np.clip(2048 // length, 4, 128))
        steps = self._replace(searching=False)._steps(
            rows / batch, 2400, 3000 if self.is_small else 12_000
        )
        steps = int(steps / max(batch * length / 2048, 1) ** 0.5)  # longer steps teach more
        checked = int(np.clip(2**17 // length, 64, 2048))
        return Training(steps, batch, 6e-3, check_rows=checked, least_gain=0.003 / length)


class Course(NamedTuple):
    """What the rounds so far have shown, which decides the next."""

    searching: bool = True  # the round under way is a cheap one
    late: int = 0  # the rounds before it that were not
    entropy: float | None = None  # of the latest posterior
    moving: bool = True
    leads: bool = False  # a likelihood gave the best answer
    sure: bool = False  # and it needed no tempering, and its networks agreed
    losses: int = 0  # costly rounds in a row that it clearly lost

    def next_round(
        self, done: int, total: int, rounds: int, width: int, *, plain: bool
    ) -> tuple[int, bool]:
        """The size of the round after `rounds` of them, and whether it searches.

        `width` is the number of the parameters' columns.
        """
        left, least = total - done, SEARCH_ROUND[1]
        within = done < SEARCH * total and rounds < MAX_ROUNDS
        if searches := not self.late and self.moving and within:
            share, least, most = SEARCH_ROUND if done else FIRST_ROUND
            size = np.clip(max(share * total, min(2 * width**2, total / 6)), least, most)
        else:
            unsure = not self.sure or (plain and left > 4 * done)
            more = (
                self.late < MAX_LATE
                if self.moving
                else unsure and (not self.late or left > 2 * done)
            )
            size = max(LATE_ROUND * left, least) if more else left
        return (int(size), searches) if left - size >= least else (left, False)
