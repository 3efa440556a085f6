"""Whether allele sizes fit their motifs, and which motifs they suggest."""

import numpy as np

from jaxabc.errors import warn
from jaxabc.popgen.genotypes import Genotypes


def infer_motif(alleles: np.ndarray) -> tuple[int, bool]:
    """The longest repeat that nearly all sizes fit, and whether they are enough to tell."""
    sizes, counts = np.unique(alleles[alleles > 0], return_counts=True)

    def fit(motif: int) -> tuple[float, float]:
        on = sizes % motif == np.bincount(sizes % motif, counts).argmax()
        return counts[on].sum() / counts.sum(), on.mean()

    if len(sizes) < 2:
        return 2, False
    fitting = [m for m in range(2, 7) if fit(m)[0] >= 0.9 and fit(m)[1] >= 0.75]
    if not fitting:  # then the one that most exceeds chance
        return max(range(2, 5), key=lambda m: (fit(m)[0] - 1 / m) / (1 - 1 / m)), False
    motif = max(fitting) if len(sizes) > 2 else max([m for m in fitting if m <= 4] or fitting)
    return motif, len(sizes) > 3 or bool((np.diff(sizes) == motif).any() and motif < 4)


def infer_motifs(alleles: np.ndarray, names: list[str]) -> list[int]:
    found = [infer_motif(alleles[:, index]) for index in range(len(names))]
    listed = ", ".join(f"{n} {m}" + "?" * (not sure) for n, (m, sure) in zip(names, found))
    note = ". A question mark means that the sizes hardly tell" * (not all(s for _, s in found))
    warn(f"the motif lengths inferred from allele sizes are {listed}{note}; give motif to overrule")
    return [motif for motif, _ in found]


def check_sizes(genotypes: Genotypes, *, inferred: bool) -> None:
    labels, off_ladder = [], []
    for index, (name, motif) in enumerate(zip(genotypes.loci, genotypes.motif)):
        sizes = np.setdiff1d(genotypes.alleles[:, index], [0])
        if genotypes.kinds[index] == "diploid" and len(sizes):
            # Repeat counts are small too, but with a motif of 1 they are valid sizes.
            if sizes[0] < (30 if motif > 1 else 4):
                labels.append(name)
            elif np.any((sizes - sizes[0]) % motif):
                off_ladder.append(name)
    if labels:
        warn(
            f"the alleles at {len(labels)} loci ({labels[:8]}) look like labels, not sizes in base "
            "pairs, which makes VAR, MGW and DM2 meaningless; if they count repeats, use motif=1"
        )
    if off_ladder:
        warn(
            f"allele sizes at {len(off_ladder)} loci ({off_ladder[:8]}) do not differ by whole "
            "repeats of the motif, as single steps would; leave them out, or use a Mutation, which "
            "has indels" + ("" if inferred else '. If motif lengths differ, try motif="auto"')
        )
