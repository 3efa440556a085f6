"""The twelve statistics, for observed and simulated data alike. See docs/popgen.md."""

from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np

from jaxabc.numerics.arrays import UNCHECKED
from jaxabc.popgen.genotypes import Genotypes, diploid_loci
from jaxabc.popgen.panel import Statistic, measure, width_of

_BY_SAMPLE = (f"{name}{sample}" for name in ("NAL", "HET", "VAR", "MGW") for sample in (1, 2))
STATISTICS = (*_BY_SAMPLE, "FST", "LIK12", "LIK21", "DM2")
MAX_INDIVIDUALS = 16_383  # a sample's allele counts must fit in 15 bits
WINDOW = 256
MAX_WIDTH = 1000  # a file's alleles have three digits


def _counts(x: jax.Array, size: int) -> tuple[jax.Array, jax.Array]:
    """For each gene copy of x (2, individuals), how often its allele occurs in each sample.

    The first `size` individuals are sample 1. A histogram slides over the sizes, so their range
    is unbounded, yet one pass nearly always covers it.
    """
    vote = np.where(np.arange(x.shape[1]) < size, 1, 2**16).astype(np.int32)
    none = np.iinfo(np.int32).max

    def count_window(state: tuple[jax.Array, jax.Array]) -> tuple[jax.Array, jax.Array]:
        low, counts = state
        offset = x - low
        cell = jnp.where((offset >= 0) & (offset < WINDOW), offset, WINDOW)
        histogram = jnp.zeros(WINDOW + 1, jnp.int32).at[cell].add(vote, **UNCHECKED)
        counts = jnp.where(cell < WINDOW, histogram.at[cell].get(**UNCHECKED), counts)
        return jnp.where(offset >= WINDOW, x, none).min(), counts

    start = jnp.where(x > 0, x, none).min(), jnp.zeros_like(x)
    counts = jax.lax.while_loop(lambda state: state[0] < none, count_window, start)[1]
    return (counts & 0xFFFF).astype(float), (counts >> 16).astype(float)


def _ratio(top: jax.Array, bottom: jax.Array) -> jax.Array:
    return top / jnp.where(bottom > 0, bottom, 1)


def _locus(
    x: jax.Array, motif: jax.Array, size: int, half_missing: bool
) -> tuple[jax.Array, jax.Array]:
    """Each statistic's numerator and denominator at one locus; 0 and 0 leave the locus out."""
    typed, samples = x > 0, (slice(size), slice(size, None))
    whole = typed[0] & typed[1]
    counts = _counts(x, size)
    whole_counts = _counts(x * whole, size) if half_missing else counts
    share = 1 / jnp.maximum(_ratio(typed, counts[0] + counts[1]).sum().round(), 1)
    origin = x.max()
    repeats = jnp.where(typed, x - origin, 0) / motif

    def describe(i: int) -> dict[str, jax.Array]:
        own, present = counts[i][:, samples[i]], typed[:, samples[i]]
        n, values = present.sum().astype(float), repeats[:, samples[i]]
        mean = _ratio(values.sum(), n)
        spread = jnp.where(present, values, -jnp.inf).max() - jnp.where(present, values, 0).min()
        return {
            "n": n,
            "d": whole[samples[i]].sum().astype(float),
            "k": _ratio(present, own).sum().round(),
            "het": _ratio(n * n - own.sum(), n * (n - 1)),
            "mean": mean,
            "var": _ratio(jnp.where(present, jnp.square(values - mean), 0).sum(), n - 1),
            "span": jnp.where(n > 0, 1 + spread, 0),
            "pairs": whole_counts[i][:, samples[i]].sum(),
        }

    one, two = both = describe(0), describe(1)
    shared = (one["n"] > 0) & (two["n"] > 0)
    heterozygous = whole & (x[0] != x[1])

    def likelihood(i: int) -> tuple[jax.Array, jax.Array]:
        rows, n = samples[i], both[1 - i]["n"]
        a, b = counts[1 - i][:, rows] + share
        chance = jnp.where(heterozygous[rows], 2 * a * b, a * (a + 1)) / ((n + 1) * (n + 2))
        usable = shared & (both[i]["d"] > 0)
        return usable * -jnp.where(whole[rows], jnp.log10(chance), 0).sum() / max(len(a), 1), usable

    d1, d2, h = one["d"], two["d"], heterozygous.sum()
    p11, p22 = _ratio(one["pairs"], 4 * d1 * d1), _ratio(two["pairs"], 4 * d2 * d2)
    p12 = _ratio(whole_counts[1][:, :size].sum(), 4 * d1 * d2)
    nc = _ratio(2 * d1 * d2, d1 + d2)
    msp = nc * (p11 + p22 - 2 * p12)
    msi = _ratio(2 * d1 * (1 - p11) + 2 * d2 * (1 - p22) - h, d1 + d2 - 2)
    msg, usable = _ratio(h, d1 + d2), (d1 > 0) & (d2 > 0) & (d1 + d2 > 2)

    terms = [(s["k"], s["n"] > 0) for s in both]
    terms += [(s[name], s["n"] > 1) for name in ("het", "var") for s in both]
    terms += [(s["k"], s["span"]) for s in both]
    terms += [(usable * (msp - msi), usable * (msp + (nc - 1) * msi + nc * msg))]
    terms += [
        likelihood(0),
        likelihood(1),
        (shared * jnp.square(one["mean"] - two["mean"]), shared),
    ]
    top, bottom = (jnp.array(side, float) for side in zip(*terms))
    return top, bottom


@jax.jit
def _statistics(genotypes: Genotypes) -> jax.Array:
    x = jnp.asarray(genotypes.alleles, jnp.int32).transpose(1, 2, 0)
    each = jax.vmap(
        lambda x, motif: _locus(x, motif, genotypes.sizes[0], genotypes._maybe_half_missing)
    )
    top, bottom = (side.sum(0) for side in each(x, jnp.array(genotypes.motif, float)))
    undefined = np.where(np.array(STATISTICS) == "FST", 0, np.nan)
    return jnp.where(bottom != 0, top / bottom, undefined)


def statistics(genotypes: Genotypes, *, names: Sequence[str] | None = None) -> jax.Array:
    """Summary statistics of genotypes, as DIYABC defines them.

    Only autosomal diploid loci count. A statistic that no locus defines is NaN, as are all those
    that need a second population when there is one.

    Args:
        genotypes: Observed or simulated.
        names: Such as `"FST_1_1.2"` or `"AML_1_3.1.2"`: the kind, the group of loci and the
            samples. Default: the twelve in `STATISTICS`, for two populations.

    Returns:
        A vector, in the order of the names.

    Example:
        >>> values = jaxabc.popgen.statistics(genotypes)
        >>> float(values[jaxabc.popgen.STATISTICS.index("NAL1")])  # alleles a locus
        2.5

    References:
        Cornuet et al. (2008). Inferring population history with DIY ABC. Bioinformatics 24.
    """
    if not isinstance(genotypes, Genotypes):
        raise TypeError(f"statistics takes Genotypes, not {type(genotypes).__name__}")
    if names is not None:
        own = diploid_loci(genotypes)
        wanted = [Statistic.parse(name, len(own.sizes), 1) for name in names]
        width = width_of(own) if isinstance(own.alleles, np.ndarray) else MAX_WIDTH
        return jax.jit(lambda own: measure(own, wanted, [range(len(own.loci))], width))(own)
    if len(genotypes.sizes) > 2:
        raise ValueError(
            f"these genotypes have {len(genotypes.sizes)} populations; choose two, as in "
            "genotypes.select(populations=[0, 1]), or give names"
        )
    if max(genotypes.sizes) > MAX_INDIVIDUALS:
        raise ValueError(f"a sample may have at most {MAX_INDIVIDUALS:,} individuals")
    genotypes = diploid_loci(genotypes)
    if len(genotypes.sizes) == 2:
        return _statistics(genotypes)
    alone = [name in ("NAL1", "HET1", "VAR1", "MGW1") for name in STATISTICS]
    return jnp.where(np.array(alone), _statistics(genotypes.select([0, 0])), jnp.nan)
