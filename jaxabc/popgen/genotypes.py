"""Microsatellite genotypes of samples from several populations."""

import dataclasses
import numbers
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import TypeAlias

import jax
import numpy as np

from jaxabc.errors import warn
from jaxabc.types import Array

Selection: TypeAlias = int | str | Iterable[int | str] | None


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Genotypes:
    """Genotypes, as read by `read_genepop` or simulated by `divergence_model`.

    Attributes:
        alleles: Sizes in base pairs, shaped (individuals, loci, 2), the populations one after
            another. 0 is missing, as is the second allele of a haploid.
        sizes: The number of individuals of each population.
        populations: Their names: in a file, the identifier of each one's last individual.
        loci: The loci's names.
        motif: Each locus's repeat length.
        kinds: Each locus's kind: `"diploid"`, `"haploid"`, `"X"`, `"Y"`, `"mitochondrial"` or
            `"sequence"`.

    Example:
        >>> genotypes.sizes, genotypes.select(loci=["B"]).alleles.shape
        ((2, 1), (3, 1, 2))
    """

    alleles: Array
    sizes: tuple[int, ...]
    populations: tuple[str, ...]
    loci: tuple[str, ...]
    motif: tuple[int, ...]
    kinds: tuple[str, ...]
    # Known without looking at traced alleles, so that the usual data skip a second count.
    _maybe_half_missing: bool = True

    def select(self, populations: Selection = None, loci: Selection = None) -> "Genotypes":
        """Some populations and loci, by zero-based index or by name, in the order given.

        Args:
            populations: Default: all.
            loci: Default: all.

        Returns:
            New `Genotypes`.
        """
        groups, columns = (
            find("population", populations, self.populations),
            find("locus", loci, self.loci),
        )
        ends = np.cumsum(self.sizes)
        rows = np.concatenate([np.arange(ends[g] - self.sizes[g], ends[g]) for g in groups])
        return dataclasses.replace(
            self,
            alleles=self.alleles[rows][:, np.array(columns)],
            sizes=tuple(self.sizes[g] for g in groups),
            populations=tuple(self.populations[g] for g in groups),
            loci=tuple(self.loci[c] for c in columns),
            motif=tuple(self.motif[c] for c in columns),
            kinds=tuple(self.kinds[c] for c in columns),
        )

    def __repr__(self) -> str:
        return f"Genotypes({len(self.loci)} loci; populations of {list(self.sizes)} individuals)"


jax.tree_util.register_dataclass(
    Genotypes,
    data_fields=["alleles"],
    meta_fields=[f.name for f in dataclasses.fields(Genotypes)[1:]],
)


def find(what: str, wanted: Selection, names: Sequence[str]) -> list[int]:
    if wanted is None:
        return list(range(len(names)))
    found = []
    for item in [wanted] if isinstance(wanted, str) or not np.iterable(wanted) else wanted:
        if isinstance(item, str):
            matches = [i for i, name in enumerate(names) if name == item]
        elif isinstance(item, numbers.Integral) and not isinstance(item, bool):
            matches = [int(item)] if 0 <= int(item) < len(names) else []
        else:
            raise TypeError(f"select a {what} by name or zero-based index, not by {item!r}")
        if len(matches) > 1:
            raise ValueError(f"{item!r} names more than one {what}: {matches}; give an index")
        if not matches:
            listed = ", ".join(f"{i} {name!r}" for i, name in enumerate(names[:30]))
            more = f", up to {len(names) - 1}" if len(names) > 30 else ""
            raise ValueError(f"there is no {what} {item!r}; there are {listed}{more}")
        found += matches
    if not found:
        raise ValueError(f"select at least one {what}")
    return found


def diploid_loci(genotypes: Genotypes) -> Genotypes:
    keep = [i for i, kind in enumerate(genotypes.kinds) if kind == "diploid"]
    if not keep:
        raise ValueError("these genotypes have no autosomal diploid microsatellite locus")
    return genotypes if len(keep) == len(genotypes.kinds) else genotypes.select(loci=keep)


def design_of(genotypes: Genotypes) -> Genotypes:
    """The part of the data that the models simulate."""
    if not isinstance(genotypes, Genotypes):
        raise TypeError(
            f"genotypes must come from read_genepop, not be a {type(genotypes).__name__}"
        )
    design = diploid_loci(genotypes)
    if left_out := [
        f"{n} ({k})" for n, k in zip(genotypes.loci, genotypes.kinds) if k != "diploid"
    ]:
        warn(f"the model is for autosomal diploid loci, so it leaves out {left_out}")
    typed = np.asarray(design.alleles) > 0
    parts = np.split(typed, np.cumsum(design.sizes)[:-1])
    if not all((part.sum(axis=(0, 2)) > 1).any() for part in parts):
        raise ValueError("one of the populations has no locus with two typed gene copies")
    return dataclasses.replace(
        design, _maybe_half_missing=bool(np.any(typed[..., 0] != typed[..., 1]))
    )
