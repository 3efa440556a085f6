"""A history, its mutation model and a sampling design, as a `Model`."""

import dataclasses
from collections.abc import Callable, Mapping, Sequence

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist

from jaxabc.distances import Scaled
from jaxabc.errors import as_positive, warn
from jaxabc.model import Model
from jaxabc.model.priors import ROWS, prior_of
from jaxabc.popgen.genealogy import simulate_trees
from jaxabc.popgen.genotypes import Genotypes, design_of, diploid_loci, find
from jaxabc.popgen.groups import Mutation, by_locus
from jaxabc.popgen.history import History
from jaxabc.popgen.laws import Law, as_law
from jaxabc.popgen.panel import Statistic, every_statistic, measure, width_of
from jaxabc.popgen.stepping import Loci, simulate_alleles

Theta = Mapping[str, jax.Array]


class Design:
    """What the histories of one study share: the loci, their groups and the statistics."""

    def __init__(
        self,
        genotypes: Genotypes,
        groups: Mapping[int, Mutation],
        statistics: Sequence[str] | None,
        sex_ratio: float = 1.0,
    ) -> None:
        """`groups` are by number, from one. A number may be left out."""
        if not groups or not all(isinstance(group, Mutation) for group in groups.values()):
            raise TypeError("mutation must be a popgen.Mutation, or a list of them")
        self.genotypes, self.groups = design_of(genotypes), groups
        loci = self.genotypes.loci
        self.members = [
            find("locus", groups[number].loci, loci) if number in groups else []
            for number in range(1, max(groups) + 1)
        ]
        if sorted(sum(self.members, [])) != list(range(len(loci))):
            raise ValueError(
                "each locus must be in one group; leave loci out with genotypes.select"
            )
        counts = len(self.genotypes.sizes), max(groups)
        self.statistics = (
            [s for s in every_statistic(*counts) if s.group in groups]
            if statistics is None
            else [Statistic.parse(s, *counts) for s in statistics]
        )
        if not self.statistics:
            raise ValueError("name at least one statistic")
        males = 1 - 1 / (1 + as_positive("sex_ratio", sex_ratio))
        self.copies = 8 * males * (1 - males)
        self.low, self.span, self.group = np.zeros((3, len(loci)), np.int32)
        self.spreads = np.zeros((len(loci), 3, 3))
        for index, (number, group) in enumerate(groups.items()):
            own = self.members[number - 1]
            self.low[own], self.span[own] = group.ranges(self.genotypes.select(loci=own))
            self.group[own], self.spreads[own] = index, group.spreads if len(own) > 1 else 0
        self.width = max(int(self.span.max()) + 1, width_of(self.genotypes))
        self.summary = self._summary  # one object, as models that are compared must share it

    def _summary(self, data: Genotypes | jax.Array) -> jax.Array:
        if not isinstance(data, Genotypes):
            if jnp.shape(data) != (len(self.statistics),):
                raise ValueError(
                    f"observed data must be Genotypes or their {len(self.statistics)} statistics"
                )
            return data
        data = diploid_loci(data)
        if (data.sizes, data.motif) != (self.genotypes.sizes, self.genotypes.motif):
            raise ValueError(
                f"the model simulates {self.genotypes}, not {data}; build it from these data"
            )
        return measure(data, self.statistics, self.members, self.width)

    def simulator(
        self, history: History, names: Sequence[Sequence[str]]
    ) -> Callable[[jax.Array, Theta], Genotypes]:
        """`names` are those of each group's three means."""
        design = self.genotypes
        if len(history.samples) != len(design.sizes):
            raise ValueError(
                f"the history has {len(history.samples)} samples, and the data {len(design.sizes)}"
            )
        typed, count = np.asarray(design.alleles) > 0, len(design.loci)

        def simulate(key: jax.Array, theta: Theta) -> Genotypes:
            theta = {name: jnp.asarray(value, float) for name, value in theta.items()}
            first, second = jax.random.split(key)
            words = jax.random.bits(first, (2, count, 2), jnp.uint32)
            means = jnp.array([[theta[name] for name in group] for group in names])[self.group]
            rate, p, indels = by_locus(second, means, self.spreads).T
            trees = simulate_trees(
                words[0], history, theta, [2 * n for n in design.sizes], self.copies
            )
            loci = Loci(
                words[1], rate, p, indels, jnp.array(design.motif, jnp.int32), jnp.array(self.span)
            )
            sizes, usable = simulate_alleles(trees, loci)
            # Copies are exchangeable within a sample, so any fixed pairing is a random one.
            alleles = (sizes + self.low[:, None]).reshape(count, -1, 2).swapaxes(0, 1)
            return dataclasses.replace(design, alleles=jnp.where(typed & usable, alleles, 0))

        return simulate

    def model(
        self, history: History, prior: Mapping[str, Law]
    ) -> tuple[Model, dict[str, np.ndarray]]:
        """Also those among `ROWS` draws from the prior that meet the conditions."""
        if missing := [name for name in history.parameters if name not in prior]:
            raise ValueError(f"the parameters {missing} have no prior")
        laws: dict[str, dist.Distribution] = {
            n: as_law(n, law) for n, law in prior.items() if n in history.parameters
        }
        names = [[f"{kind}mic_{n}" for kind in ("mu", "p", "sni")] for n in self.groups]
        for group, own in zip(self.groups.values(), names):
            if taken := set(own) & set(laws):
                raise ValueError(
                    f"{sorted(taken)} name the mutation model's parameters; rename them"
                )
            laws |= zip(own, group.priors())
        simulator, free = self.simulator(history, names), prior_of(Model(laws))
        particles = free.particles(free.draw_block(np.random.default_rng(0)))
        assert isinstance(particles, dict)
        draws = {name: x[history.allows(particles)] for name, x in particles.items()}
        share = history.coalesces(draws).sum() / max(len(draws[names[0][0]]), 1)
        if not len(draws[names[0][0]]):
            raise ValueError(f"none of {ROWS:,} draws from the prior meets the conditions")
        if not share:
            raise ValueError(
                "this history never coalesces: merge its populations until one is left"
            )
        if share < 1:
            warn(
                f"in {1 - share:.1%} of the prior, the order of events leaves lineages that never "
                "coalesce. Those parameters are left out; state the order with conditions such "
                "as t2>t1"
            )

        def constraint(theta: Theta) -> jax.Array:
            return history.allows(theta) & (history.coalesces(theta) if share < 1 else True)

        limit = constraint if history.conditions or share < 1 else None
        return Model(laws, simulator, self.summary, Scaled("sd"), limit), draws


def history_model(
    history: History,
    genotypes: Genotypes,
    *,
    prior: Mapping[str, Law],
    mutation: Mutation | Sequence[Mutation] | None = None,
    statistics: Sequence[str] | None = None,
    sex_ratio: float = 1.0,
) -> Model:
    """A `Model` over the history's parameters, and `mumic_g`, `pmic_g` and `snimic_g` for group g.

    Args:
        history: A `History`.
        genotypes: One population for each event `sample`, in that order. Simulations copy their
            loci, sample sizes and gaps.
        prior: By parameter: a NumPyro distribution, uniform bounds, or a constant.
        mutation: One group of loci, or several. Default: `Mutation()`.
        statistics: Names such as `"FST_1_1.2"`: the kind, the group and the samples. Default: all.
        sex_ratio: Males for each female.

    Returns:
        A `Model`, whose observed data are the genotypes.

    Example:
        >>> history = jaxabc.popgen.History("N N", ["0 sample 1", "0 sample 2", "t merge 1 2"])
        >>> prior = {"N": (100, 10_000), "t": (10, 1000)}
        >>> split = jaxabc.popgen.history_model(history, genotypes, prior=prior)

    References:
        Cornuet et al. (2008). Inferring population history with DIY ABC. Bioinformatics 24.
    """
    if not isinstance(history, History):
        raise TypeError(f"history must be a popgen.History, not a {type(history).__name__}")
    groups = mutation if isinstance(mutation, Sequence) else [mutation or Mutation()]
    design = Design(genotypes, dict(enumerate(groups, 1)), statistics, sex_ratio)
    return design.model(history, prior)[0]
