"""The twelve statistics in plain Python, straight from their definitions, and a file writer."""

from collections import Counter

import numpy as np

from jaxabc.popgen import Genotypes


def genotypes_of(alleles, sizes, motif=2):
    loci = np.shape(alleles)[1]
    return Genotypes(
        alleles=np.asarray(alleles, np.int32),
        sizes=tuple(sizes),
        populations=tuple(f"p{i}" for i in range(len(sizes))),
        loci=tuple(f"l{i}" for i in range(loci)),
        motif=tuple(np.broadcast_to(motif, loci).tolist()),
        kinds=("diploid",) * loci,
    )


def _frequencies(copies):
    return {allele: count / len(copies) for allele, count in Counter(copies).items()}


def _fst_terms(whole):
    (d1, d2), (p, q) = map(len, whole), (_frequencies(w.ravel().tolist()) for w in whole)
    h, d = sum((w[:, 0] != w[:, 1]).sum() for w in whole), d1 + d2
    nc = 2 * d1 * d2 / d
    msp = nc * sum((p.get(a, 0) - q.get(a, 0)) ** 2 for a in {*p, *q})
    diversity = sum(2 * n * (1 - sum(x * x for x in f.values())) for n, f in ((d1, p), (d2, q)))
    msi = (diversity - h) / (d - 2)
    return msp - msi, msp + (nc - 1) * msi + nc * h / d


def statistics(genotypes):
    terms = {i: [] for i in range(12)}  # numerator and denominator by locus
    for locus, m in enumerate(genotypes.motif):
        samples = np.split(np.asarray(genotypes.alleles)[:, locus], genotypes.sizes[:1])
        copies = [sample[sample > 0] for sample in samples]
        whole = [sample[(sample > 0).all(axis=1)] for sample in samples]
        for j, x in enumerate(copies):
            n, p = len(x), _frequencies(x.tolist())
            if n:
                terms[j].append((len(p), 1))
                terms[6 + j].append((len(p), 1 + np.ptp(x) / m))
            if n > 1:
                terms[2 + j].append((n / (n - 1) * (1 - sum(v * v for v in p.values())), 1))
                terms[4 + j].append((x.var(ddof=1) / m**2, 1))
            if n and len(whole[1 - j]):
                c, b = Counter(x.tolist()), 1 / len({*copies[0], *copies[1]})
                chances = [
                    (c[u] + b) * (c[u] + b + 1 if u == v else 2 * (c[v] + b)) / ((n + 1) * (n + 2))
                    for u, v in whole[1 - j].tolist()
                ]
                terms[10 - j].append((-np.log10(chances).sum() / len(samples[1 - j]), 1))
        if all(map(len, whole)) and sum(map(len, whole)) > 2:
            terms[8].append(_fst_terms(whole))
        if all(map(len, copies)):
            terms[11].append((((copies[0].mean() - copies[1].mean()) / m) ** 2, 1))
    sums = [np.sum(pairs or [(0, 0)], axis=0) for pairs in terms.values()]
    return np.array([a / b if b else 0 if i == 8 else np.nan for i, (a, b) in enumerate(sums)])
