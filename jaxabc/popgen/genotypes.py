"""Microsatellite genotypes of samples from several populations."""

import dataclasses
import numbers
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import jax
import numpy as np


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
    """

    alleles: Any
    sizes: tuple[int, ...]
    populations: tuple[str, ...]
    loci: tuple[str, ...]
    motif: tuple[int, ...]
    kinds: tuple[str, ...]
    # Known without looking at traced alleles, so that the usual data skip a second count.
    _maybe_half_missing: bool = True

    def select(self, populations: Any = None, loci: Any = None) -> "Genotypes":
        """Some populations and loci, by zero-based index or by name, in the order given."""
        groups, columns = (
            _find("population", populations, self.populations),
            _find("locus", loci, self.loci),
        )
        ends = np.cumsum(self.sizes)
        rows = np.concatenate([np.arange(ends[g] - self.sizes[g], ends[g]) for g in groups])
        by_group = {n: tuple(getattr(self, n)[g] for g in groups) for n in ("sizes", "populations")}
        by_locus = {
            n: tuple(getattr(self, n)[c] for c in columns) for n in ("loci", "motif", "kinds")
        }
        changes: dict[str, Any] = by_group | by_locus
        return dataclasses.replace(
            self, alleles=self.alleles[rows][:, np.array(columns)], **changes
        )

    def __repr__(self) -> str:
        return f"Genotypes({len(self.loci)} loci; populations of {list(self.sizes)} individuals)"


jax.tree_util.register_dataclass(
    Genotypes,
    data_fields=["alleles"],
    meta_fields=[f.name for f in dataclasses.fields(Genotypes)[1:]],
)


def _find(what: str, wanted: Any, names: Sequence[str]) -> list[int]:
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
