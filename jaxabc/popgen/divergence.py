"""The paper's model of two diverged populations."""

import dataclasses
from collections.abc import Mapping, Sequence
from typing import TypeAlias, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist

from jaxabc.distances import Scaled
from jaxabc.model import Model
from jaxabc.popgen.coalescent import simulate_repeats
from jaxabc.popgen.genotypes import Genotypes, design_of, diploid_loci
from jaxabc.popgen.groups import Mutation
from jaxabc.popgen.history import History
from jaxabc.popgen.laws import as_law
from jaxabc.popgen.models import Design
from jaxabc.popgen.summaries import STATISTICS, statistics

Priors: TypeAlias = Mapping[str, dist.Distribution | Sequence[float]]
Number = TypeVar("Number", float, jax.Array, np.ndarray)
BOUNDS = {
    "N1": (1e2, 1e5),
    "N2": (1e2, 1e5),
    "N_anc": (1e2, 1e5),
    "t_div": (10.0, 1e4),
    "mu": (1e-4, 1e-3),
}
SPLIT = History("N1 N2", ["0 sample 1", "0 sample 2", "t_div merge 1 2", "t_div varNe 1 N_anc"])
ADVICE = (
    "Real microsatellites often mutate by several repeats, and at rates that differ between loci: "
    "try divergence_model(mutation=popgen.Mutation()), or jaxabc popgen --mutation generalised"
)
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


def _prior(given: Priors) -> dict[str, dist.Distribution]:
    if unknown := set(given) - set(BOUNDS):
        raise ValueError(f"the parameters are {list(BOUNDS)}, not {sorted(unknown)}")
    prior = {name: as_law(name, value) for name, value in {**BOUNDS, **given}.items()}
    if zero := [n for n, law in prior.items() if isinstance(law, dist.Delta) and law.v <= 0]:
        raise ValueError(f"the bounds of {zero[0]} must be 0 <= low <= high, and not both 0")
    return prior


def divergence_model(
    genotypes: Genotypes | None = None,
    *,
    prior: Priors | None = None,
    mutation: Mutation | None = None,
) -> Model:
    """A `Model` over `N1, N2, N_anc, t_div, mu`, with the statistics scaled by their SDs.

    Give a sampler the genotypes, or their twelve statistics, as its observed data.

    Args:
        genotypes: Two populations, whose loci, sample sizes and missing genotypes the simulations
            copy. Default: the paper's 5 loci in 50 diploids of each.
        prior: Replacements for the paper's priors, by name: uniform bounds or a distribution.
        mutation: A `Mutation`, in place of the paper's single steps at one rate. It adds the
            parameters `P` and `indels`.

    Returns:
        A `Model`.

    Example:
        >>> split = jaxabc.popgen.divergence_model(genotypes, prior={"t_div": (10, 50_000)})
        >>> list(split.prior)
        ['N1', 'N2', 'N_anc', 't_div', 'mu']

    References:
        Beaumont, Cornuet, Marin and Robert (2009). Adaptive approximate Bayesian computation.
        Biometrika 96.
    """
    given = complete_design() if genotypes is None else genotypes
    if isinstance(given, Genotypes) and len(given.sizes) != 2:
        raise ValueError(
            f"the model needs two populations, and these genotypes have {len(given.sizes)}; "
            "choose with genotypes.select(populations=[0, 1])"
        )
    design = design_of(given)
    typed = np.asarray(design.alleles) > 0
    (n1, n2), num_loci = (2 * size for size in design.sizes), len(design.loci)

    def simulator(key: jax.Array, theta: Mapping[str, jax.Array]) -> Genotypes:
        repeats, usable = simulate_repeats(key, theta, n1, n2, num_loci)
        repeats -= repeats.min(axis=1, keepdims=True)
        sizes = SMALLEST_ALLELE + repeats * np.array(design.motif, np.int32)[:, None]
        # Copies are exchangeable within a population, so any fixed pairing is a random one.
        pairs = [part.reshape(num_loci, 2, -1) for part in jnp.split(sizes, [n1], axis=1)]
        alleles = jnp.concatenate(pairs, axis=2).transpose(2, 0, 1)
        return dataclasses.replace(design, alleles=jnp.where(typed & usable, alleles, 0))

    def summary(data: Genotypes | jax.Array) -> jax.Array:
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

    if mutation is None:
        vars(simulator)["misfit_advice"] = ADVICE
        return Model(_prior(prior or {}), simulator, summary, Scaled("sd"))
    general = Design(design, {1: mutation}, ["NAL_1_1"]).simulator(SPLIT, [["mu", "P", "indels"]])
    rate, p, indels = mutation.priors()
    laws = _prior({"mu": rate, **(prior or {})}) | {"P": p, "indels": indels}
    return Model(laws, general, summary, Scaled("sd"))


def scaled_parameters(theta: Mapping[str, Number]) -> dict[str, Number]:
    """What the data can identify: θ = 4·N·mu for each population, and τ_div = t_div·mu.

    Args:
        theta: The parameters of `divergence_model`. Give this function to `Result.derive`.

    Returns:
        A dict of `theta1`, `theta2`, `theta_anc` and `tau_div`.

    Example:
        >>> theta = {"N1": 1000, "N2": 2000, "N_anc": 500, "t_div": 100, "mu": 0.001}
        >>> jaxabc.popgen.scaled_parameters(theta)["theta1"]
        4.0
    """
    sizes = {"theta1": "N1", "theta2": "N2", "theta_anc": "N_anc"}
    scaled = {name: 4 * theta[size] * theta["mu"] for name, size in sizes.items()}
    return {**scaled, "tau_div": theta["t_div"] * theta["mu"]}
