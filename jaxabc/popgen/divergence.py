"""The paper's model of two diverged populations."""

import dataclasses
from collections.abc import Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist

from jaxabc import distances
from jaxabc.errors import warn
from jaxabc.model import Model
from jaxabc.popgen.coalescent import simulate_repeats
from jaxabc.popgen.genotypes import Genotypes, diploid_loci
from jaxabc.popgen.summaries import STATISTICS, statistics

BOUNDS = {
    "N1": (1e2, 1e5),
    "N2": (1e2, 1e5),
    "N_anc": (1e2, 1e5),
    "t_div": (10.0, 1e4),
    "mu": (1e-4, 1e-3),
}
SMALLEST_ALLELE = 100  # the statistics depend on differences alone


def complete_design(num_loci: int = 5, sizes: tuple[int, int] = (50, 50)) -> Genotypes:
    """Data without gaps, by default of the paper's shape."""
    return Genotypes(
        alleles=np.full((sum(sizes), num_loci, 2), SMALLEST_ALLELE, np.int32),
        sizes=sizes,
        populations=("1", "2"),
        loci=tuple(f"locus{i + 1}" for i in range(num_loci)),
        motif=(2,) * num_loci,
        kinds=("diploid",) * num_loci,
    )


def _prior(given: Mapping[str, Any]) -> dict[str, Any]:
    if unknown := set(given) - set(BOUNDS):
        raise ValueError(f"the parameters are {list(BOUNDS)}, not {sorted(unknown)}")
    prior = {}
    for name, value in {**BOUNDS, **given}.items():
        if isinstance(value, dist.Distribution):
            if value.shape() or value.support.check(-1e-9):
                raise ValueError(f"the prior of {name} must be a scalar that cannot be negative")
        elif np.shape(value) == (2,) and 0 <= value[0] <= value[1] < np.inf and value[1] > 0:
            low, high = map(float, value)
            value = dist.Uniform(low, high) if low < high else dist.Delta(low)
        else:
            raise ValueError(f"the bounds of {name} must be 0 <= low <= high, not {value!r}")
        prior[name] = value
    return prior


def divergence_model(
    genotypes: Genotypes | None = None, *, prior: Mapping[str, Any] | None = None
) -> Model:
    """A `Model` over `N1, N2, N_anc, t_div, mu`, with the statistics scaled by their SDs.

    Give a sampler the genotypes, or their twelve statistics, as its observed data.

    Args:
        genotypes: Two populations, whose loci, sample sizes and missing genotypes the simulations
            copy. Default: the paper's 5 loci in 50 diploids of each.
        prior: Replacements for the paper's priors, by name: uniform bounds or a distribution.
    """
    given = complete_design() if genotypes is None else genotypes
    if not isinstance(given, Genotypes):
        raise TypeError(f"genotypes must come from read_genepop, not be a {type(given).__name__}")
    if len(given.sizes) != 2:
        raise ValueError(
            f"the model needs two populations, and these genotypes have {len(given.sizes)}; "
            "choose with genotypes.select(populations=[0, 1])"
        )
    design = diploid_loci(given)
    if left_out := [f"{n} ({k})" for n, k in zip(given.loci, given.kinds) if k != "diploid"]:
        warn(f"the model is for autosomal diploid loci, so it leaves out {left_out}")
    typed = np.asarray(design.alleles) > 0
    if not all((part.sum(axis=(0, 2)) > 1).any() for part in np.split(typed, design.sizes[:1])):
        raise ValueError("one of the populations has no locus with two typed gene copies")
    design = dataclasses.replace(
        design, _maybe_half_missing=bool(np.any(typed[..., 0] != typed[..., 1]))
    )
    (n1, n2), num_loci = (2 * size for size in design.sizes), len(design.loci)

    def simulator(key: jax.Array, theta: Any) -> Genotypes:
        repeats, usable = simulate_repeats(key, theta, n1, n2, num_loci)
        repeats -= repeats.min(axis=1, keepdims=True)
        sizes = SMALLEST_ALLELE + repeats * np.array(design.motif, np.int32)[:, None]
        # Copies are exchangeable within a population, so any fixed pairing is a random one.
        pairs = [part.reshape(num_loci, 2, -1) for part in jnp.split(sizes, [n1], axis=1)]
        alleles = jnp.concatenate(pairs, axis=2).transpose(2, 0, 1)
        return dataclasses.replace(design, alleles=jnp.where(typed & usable, alleles, 0))

    def summary(data: Any) -> jax.Array:
        if not isinstance(data, Genotypes):
            if jnp.shape(data) != (len(STATISTICS),):
                raise ValueError("the observed data must be Genotypes or their twelve statistics")
            return data
        data = diploid_loci(data)
        if (data.sizes, data.motif) != (design.sizes, design.motif):
            raise ValueError(
                f"the model simulates {design}, not {data}; "
                "build it with divergence_model(these data)"
            )
        return statistics(data)

    return Model(_prior(prior or {}), simulator, summary, distances.Scaled("sd"))


def scaled_parameters(theta: Mapping[str, Any]) -> dict[str, Any]:
    """What the data can identify: θ = 4·N·mu for each population, and τ_div = t_div·mu."""
    sizes = {"theta1": "N1", "theta2": "N2", "theta_anc": "N_anc"}
    scaled = {name: 4 * theta[size] * theta["mu"] for name, size in sizes.items()}
    return {**scaled, "tau_div": theta["t_div"] * theta["mu"]}
