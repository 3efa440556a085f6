"""The options of ABC-MCMC, checked."""

from jaxabc.errors import as_choice, as_count, as_positive
from jaxabc.kernels import Componentwise
from jaxabc.model.charts import Coordinates
from jaxabc.model.priors import Prior
from jaxabc.types import Scale

MIN_DRAWS = 4  # a chain's halves need two draws each


class Walk:
    """How a chain proposes its next point."""

    def __init__(self, kind: str, scale: Scale | None, df: float, one_at_a_time: bool) -> None:
        self.kind = as_choice("walk", kind, "normal", "student_t", "log_normal")
        self.scale, self.df = Componentwise(scale).scale, as_positive("df", df)
        self.one_at_a_time = bool(one_at_a_time)

    @property
    def coordinates(self) -> Coordinates:
        """A scale that the user gives is in the parameters' own units."""
        return "flat" if self.scale is None and self.kind != "log_normal" else "needed"

    def check(self, prior: Prior) -> None:
        negative = (prior.layout.low < 0) & prior.in_own_units
        if self.kind == "log_normal" and negative.any():
            raise ValueError(
                "a log_normal walk needs parameters whose prior is positive, and "
                f"{str(prior.layout.owners[negative][0])!r} is not; use walk='normal'"
            )


class Lengths:
    """How many chains there are, and how long."""

    def __init__(self, num_chains: int, num_steps: int, burn_in: int | None, thin: int) -> None:
        self.num_chains = as_count("num_chains", num_chains)
        self.num_steps, self.thin = as_count("num_steps", num_steps), as_count("thin", thin)
        self.burn_in = as_count("burn_in", 0 if burn_in is None else burn_in, 0)
        if (kept := self.kept(self.num_steps)) < MIN_DRAWS or self.num_steps >= 2**31:
            raise ValueError(
                f"num_steps must be below 2**31 and leave at least {MIN_DRAWS} draws after "
                f"burn_in and thin; {num_steps} leaves {kept}"
            )

    def kept(self, steps: int) -> int:
        """The draws of one chain, after so many steps."""
        return max(steps - self.burn_in, 0) // self.thin


class Plan:
    def __init__(
        self, walk: Walk, lengths: Lengths, epsilon: float | None, budget: int, *, tempered: bool
    ) -> None:
        """`epsilon` is the tolerance or, when tempered, its prior's mean."""
        self.walk, self.lengths, self.epsilon, self.tempered = walk, lengths, epsilon, tempered
        self.method = "tempered_mcmc" if tempered else "mcmc"
        self.start_budget = as_count("max_start_simulations", budget)

    def settings(self, prior: Prior) -> dict[str, object]:
        """What must not change when a checkpoint is resumed."""
        walk, lengths = self.walk, self.lengths
        return {
            "sampler": self.method,
            "epsilon": self.epsilon,
            "scale": None if walk.scale is None else prior.layout.per_column("scale", walk.scale),
            "num_chains": lengths.num_chains,
            "burn_in": lengths.burn_in,
            "thin": lengths.thin,
            "walk": [walk.kind, walk.df, walk.one_at_a_time],
        }
