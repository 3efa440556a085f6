"""How a group of loci mutates."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist

from jaxabc import random
from jaxabc.errors import as_count
from jaxabc.popgen.genotypes import Genotypes, Selection
from jaxabc.popgen.laws import Law, as_law

Spread: TypeAlias = tuple[float, float, float]  # a gamma law's shape, and the bounds it is cut to
MAX_REDRAWS = 200
MAX_STATES = 2000


@dataclass(frozen=True, kw_only=True, eq=False)
class Mutation:
    """The generalised stepwise model for a group of loci.

    A prior is a NumPyro distribution, uniform bounds, or a constant.

    Attributes:
        rate: The prior of the group's mean rate of steps.
        p: That of its mean P: a step is d repeats with probability (1 - P) P^(d - 1).
        indels: That of its mean rate of changes by one base pair.
        rate_spread: `(shape, low, high)` of the gamma law from which each locus draws its own rate
            about the mean. With a shape of 0, all take the mean.
        p_spread: The same for P.
        indel_spread: The same for the rate of indels.
        states: The number of allele sizes in the range: one number, or one for each locus. Default:
            twice what the data span, and at least 40.
        loci: The group's loci, by name or index. Default: all.

    Example:
        >>> mutation = jaxabc.popgen.Mutation(rate=(1e-4, 1e-3), p=(0.1, 0.3))
        >>> "P" in jaxabc.popgen.divergence_model(genotypes, mutation=mutation).prior
        True

    References:
        Cornuet et al. (2008). Inferring population history with DIY ABC. Bioinformatics 24.
    """

    rate: Law = (1e-4, 1e-3)
    p: Law = (0.0, 0.7)
    indels: Law = field(default_factory=lambda: dist.LogUniform(1e-8, 1e-5))
    rate_spread: Spread = (2, 0.0, math.inf)
    p_spread: Spread = (2, 0.0, 0.9)
    indel_spread: Spread = (2, 0.0, math.inf)
    states: int | Sequence[int] | None = None
    loci: Selection = None

    def __post_init__(self) -> None:
        self.priors()
        for spread in self.spreads:
            if np.shape(spread) != (3,) or not (
                0 <= spread[0] < math.inf and 0 <= spread[1] <= spread[2]
            ):
                raise ValueError(
                    f"a spread is (shape, low, high), with none negative; got {spread!r}"
                )

    @property
    def spreads(self) -> tuple[Spread, ...]:
        return self.rate_spread, self.p_spread, self.indel_spread

    def priors(self) -> list[dist.Distribution]:
        return [as_law(name, getattr(self, name)) for name in ("rate", "p", "indels")]

    def ranges(self, own: Genotypes) -> tuple[np.ndarray, np.ndarray]:
        """Each locus's smallest size and its span, in base pairs, about the observed sizes."""
        alleles, motif = np.asarray(own.alleles), np.array(own.motif)
        most = alleles.max(axis=(0, 2))
        least = np.where(alleles > 0, alleles, most[:, None]).min(axis=(0, 2))
        states = np.clip(2 * ((most - least) // motif + 1), 40, MAX_STATES)
        if self.states is not None:
            given = [as_count("states", n, 2) for n in np.ravel(self.states)]
            if len(given) not in (1, len(motif)) or max(given) > MAX_STATES:
                raise ValueError(
                    f"states must be one number up to {MAX_STATES}, or one for each locus"
                )
            states = np.broadcast_to(given, len(motif))
        for name, span, step, count in zip(own.loci, most - least, motif, states):
            if span > (count - 1) * step:
                raise ValueError(
                    f"the alleles observed at {name[:40]!r} span {span} base pairs, more than its "
                    f"range of {count} states of {step}; give it at least {-(-span // step) + 1}"
                )
        # The statistics depend on differences alone, and a size of 0 would mean missing.
        return np.maximum((least + most) // 2 - (states // 2 - 1) * motif, 1), (states - 1) * motif


def by_locus(key: jax.Array, means: jax.Array, spreads: np.ndarray) -> jax.Array:
    """Gamma draws about `means`, cut to their bounds. `spreads` has a last axis of three.

    One that will not fall inside takes the nearer bound, where nearly all of its mass then lies.
    """
    shape, low, high = np.moveaxis(spreads, -1, 0)
    varies, shape = (shape > 0.001) & (means >= 1e-12), np.maximum(shape, 0.001)

    def outside(values: jax.Array) -> jax.Array:
        return varies & (low < high) & ~((values >= low) & (values <= high))

    def redraw(state: tuple[jax.Array, jax.Array]) -> tuple[jax.Array, jax.Array]:
        values, turn = state
        fresh = random.gamma(jax.random.fold_in(key, turn), shape) * means / shape
        return jnp.where(outside(values), fresh, values), turn + 1

    start = jnp.full(means.shape, -1.0, float), jnp.int32(0)
    values, _ = jax.lax.while_loop(
        lambda s: outside(s[0]).any() & (s[1] < MAX_REDRAWS), redraw, start
    )
    return jnp.where(varies, jnp.clip(values, low, high), means)
