"""DIYABC's statistics for any number of samples and groups of loci. See docs/popgen.md.

All come from each sample's histogram of allele sizes, which a bounded range keeps short.
"""

import itertools
import math
import re
from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxabc.numerics.arrays import UNCHECKED
from jaxabc.popgen.genotypes import Genotypes

# The number of samples that each takes.
ARITY = {"NAL": 1, "HET": 1, "VAR": 1, "MGW": 1, "N2P": 2, "H2P": 2, "V2P": 2}
ARITY |= {"FST": 2, "LIK": 2, "DAS": 2, "DM2": 2, "AML": 3}
_POOLED = {"N2P": "NAL", "H2P": "HET", "V2P": "VAR"}
MAX_AML_SAMPLES = 6  # by default; the triples grow as the cube


class Statistic(NamedTuple):
    kind: str
    group: int  # from one
    samples: tuple[int, ...]  # from one

    @staticmethod
    def parse(name: str, num_samples: int, num_groups: int) -> "Statistic":
        found = re.fullmatch(r"(\w{3})_([0-9]+)_([0-9]+(?:[.&][0-9]+)*)", str(name))
        if not found or found[1].upper() not in ARITY:
            raise ValueError(
                f"{str(name)[:40]!r} is not a supported statistic: one of {', '.join(ARITY)}, with "
                "its group and samples, as in FST_1_1.2"
            )
        kind, samples = found[1].upper(), tuple(map(int, re.split("[.&]", found[3])))
        if (
            not len(set(samples)) == len(samples) == ARITY[kind]
            or not 0 < min(samples) <= max(samples) <= num_samples
        ):
            raise ValueError(
                f"{name} needs {ARITY[kind]} distinct samples, from 1 to {num_samples}"
            )
        if not 0 < int(found[2]) <= num_groups:
            raise ValueError(f"{name} names group {found[2]}, but there are {num_groups}")
        return Statistic(kind, int(found[2]), samples)

    def __str__(self) -> str:
        return f"{self.kind}_{self.group}_{'.'.join(map(str, self.samples))}"


def every_statistic(num_samples: int, num_groups: int) -> list[Statistic]:
    samples = range(1, num_samples + 1)

    def choices(kind: str) -> list[tuple[int, ...]]:
        if kind in ("LIK", "AML"):
            ordered = itertools.permutations(samples, ARITY[kind])
            return [
                s
                for s in ordered
                if kind == "LIK" or (s[1] < s[2] and num_samples <= MAX_AML_SAMPLES)
            ]
        return list(itertools.combinations(samples, ARITY[kind]))

    return [Statistic(k, g + 1, s) for g in range(num_groups) for k in ARITY for s in choices(k)]


class _Counts(NamedTuple):
    """Each (samples, loci, sizes)."""

    copies: jax.Array
    whole: jax.Array  # in fully typed individuals
    homozygotes: jax.Array

    def of(self, samples: np.ndarray) -> "_Counts":
        return _Counts(*(x[samples] for x in self))


def _count(genotypes: Genotypes, width: int) -> tuple[_Counts, jax.Array]:
    x = jnp.asarray(genotypes.alleles, jnp.int32)
    typed, (_, loci, _), count = x > 0, x.shape, len(genotypes.sizes)
    offsets = x - jnp.where(typed, x, 2**30).min(axis=(0, 2))[:, None]
    rows = np.repeat(np.arange(count), genotypes.sizes)[:, None] * loci + np.arange(loci)
    cells = jnp.asarray(rows * width)[..., None] + jnp.clip(offsets, 0, width - 1)

    def histogram(cells: jax.Array, votes: jax.Array) -> jax.Array:
        empty = jnp.zeros(count * loci * width, jnp.int32)
        return (
            empty.at[cells]
            .add(votes.astype(jnp.int32), **UNCHECKED)
            .reshape(count, loci, width)
            .astype(float)
        )

    copies, both = histogram(cells, typed), typed[..., 0] & typed[..., 1]
    whole = histogram(cells, typed & both[..., None]) if genotypes._maybe_half_missing else copies
    return _Counts(copies, whole, histogram(cells[..., 0], both & (x[..., 0] == x[..., 1]))), (
        offsets < width
    ).all()


def _ratio(top: jax.Array, bottom: jax.Array) -> jax.Array:
    return top / jnp.where(bottom > 0, bottom, 1)


def _mean(copies: jax.Array) -> jax.Array:
    return _ratio((copies * jnp.arange(copies.shape[-1])).sum(-1), copies.sum(-1))


def _of_one(kind: str, copies: jax.Array, motif: np.ndarray) -> tuple[jax.Array, jax.Array]:
    """By locus, a numerator and a denominator; 0 and 0 leave the locus out."""
    n, sizes = copies.sum(-1), jnp.arange(copies.shape[-1])
    if kind == "HET":
        return _ratio(n * n - jnp.square(copies).sum(-1), n * (n - 1)), n > 1
    if kind == "VAR":
        squares = (copies * jnp.square(sizes - _mean(copies)[..., None])).sum(-1)
        return _ratio(squares, n - 1) / motif**2, n > 1
    distinct = (copies > 0).sum(-1)
    if kind == "NAL":
        return distinct, n > 0
    span = jnp.where(copies > 0, sizes, 0).max(-1) - jnp.where(copies > 0, sizes, len(sizes)).min(
        -1
    )
    return distinct, (n > 0) * (1 + span / motif)


def _fst(a: _Counts, b: _Counts) -> tuple[jax.Array, jax.Array]:
    d1, d2 = (x.whole.sum(-1) / 2 for x in (a, b))
    p, q = _ratio(a.whole, 2 * d1[..., None]), _ratio(b.whole, 2 * d2[..., None])
    mixed, nc = d1 + d2 - (a.homozygotes + b.homozygotes).sum(-1), _ratio(2 * d1 * d2, d1 + d2)
    msp = nc * jnp.square(p - q).sum(-1)
    msi = _ratio(
        2 * d1 * (1 - (p * p).sum(-1)) + 2 * d2 * (1 - (q * q).sum(-1)) - mixed, d1 + d2 - 2
    )
    usable = (d1 > 0) & (d2 > 0) & (d1 + d2 > 2)
    return usable * (msp - msi), usable * (msp + (nc - 1) * msi + nc * _ratio(mixed, d1 + d2))


def _lik(counts: _Counts, i: np.ndarray, j: np.ndarray) -> tuple[jax.Array, jax.Array]:
    """Sums over individuals. The alleles of all samples count toward the prior share."""
    share = 1 / jnp.maximum((counts.copies.sum(0) > 0).sum(-1, keepdims=True), 1)
    once, twice = (jnp.log(counts.copies + share + extra)[j] for extra in (0, 1))
    own, n = counts.of(i), counts.copies.sum(-1)[j]
    typed, alike = own.whole.sum(-1) / 2, own.homozygotes
    logs = ((own.whole - alike) * once + alike * twice).sum(-1) + (
        typed - alike.sum(-1)
    ) * math.log(2)
    usable = (n > 0) & (typed > 0)
    return usable * (typed * jnp.log((n + 1) * (n + 2)) - logs) / math.log(10), usable


def _aml(own: jax.Array, first: jax.Array, second: jax.Array) -> jax.Array:
    """The log likelihood is concave, so its slope's sign is bisected. If it is flat, one half."""
    f, g = (_ratio(x, x.sum(-1, keepdims=True)) for x in (first, second))
    pull = own * (f - g) * (f.any(-1) & g.any(-1))[..., None]
    pull, f, g = (x.reshape(len(x), -1) for x in (pull, f, g))

    def narrow(turn: jax.Array, low: jax.Array) -> jax.Array:
        trial = jnp.minimum(low + (512 >> turn), 1000)
        alpha = (trial[:, None] - 0.5) / 1000
        return jnp.where(_ratio(pull, alpha * f + (1 - alpha) * g).sum(-1) > 0, trial, low)

    return jnp.where(
        pull.any(-1), jax.lax.fori_loop(0, 10, narrow, jnp.zeros(len(own))) / 1000, 0.5
    )


def _values(
    kind: str, counts: _Counts, samples: np.ndarray, sizes: np.ndarray, motif: np.ndarray
) -> jax.Array:
    """`samples` is (arity, statistics), from zero."""
    a, b = counts.of(samples[0]), counts.of(samples[-1])
    if kind == "AML":
        return _aml(a.whole, counts.copies[samples[1]], b.copies)
    if kind == "FST":
        top, bottom = _fst(a, b)
    elif kind == "LIK":
        top, bottom = _lik(counts, *samples)
        top /= sizes[samples[0], None]
    elif kind == "DAS":
        top, bottom = (a.copies * b.copies).sum(-1), a.copies.sum(-1) * b.copies.sum(-1)
    elif kind == "DM2":
        bottom = a.copies.any(-1) & b.copies.any(-1)
        top = bottom * jnp.square((_mean(a.copies) - _mean(b.copies)) / motif)
    else:
        top, bottom = _of_one(
            _POOLED.get(kind, kind), a.copies + b.copies if kind in _POOLED else a.copies, motif
        )
    top, bottom = top.sum(-1), bottom.sum(-1)
    return jnp.where(bottom != 0, top / bottom, 0 if kind == "FST" else jnp.nan)


def width_of(genotypes: Genotypes) -> int:
    """Of the histogram that holds these genotypes' alleles."""
    alleles = np.asarray(genotypes.alleles)
    spans = alleles.max(axis=(0, 2)) - np.where(alleles > 0, alleles, 2**30).min(axis=(0, 2))
    return int(spans.max(initial=0)) + 1


def measure(
    genotypes: Genotypes, wanted: Sequence[Statistic], groups: Sequence[Sequence[int]], width: int
) -> jax.Array:
    """All NaN if nothing is typed, or if a locus spans more than `width` sizes."""
    counts, fits = _count(genotypes, width)
    parts, places = [], []
    for kind, group in dict.fromkeys(s[:2] for s in wanted):
        own, loci = (
            [i for i, s in enumerate(wanted) if s[:2] == (kind, group)],
            np.array(groups[group - 1]),
        )
        chosen = (
            counts
            if len(loci) == len(genotypes.loci) and len(groups) == 1
            else _Counts(*(x[:, np.sort(loci)] for x in counts))
        )
        samples, motif = (
            np.array([wanted[i].samples for i in own]).T - 1,
            np.array(genotypes.motif)[np.sort(loci)],
        )
        parts.append(_values(kind, chosen, samples, np.array(genotypes.sizes), motif))
        places += own
    return jnp.where(
        fits & counts.copies.any(), jnp.concatenate(parts)[np.argsort(places)], jnp.nan
    )
