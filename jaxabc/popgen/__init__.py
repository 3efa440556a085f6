"""Two diverged populations, from microsatellites: the paper's second experiment."""

from jaxabc.popgen.divergence import divergence_model, scaled_parameters
from jaxabc.popgen.genepop import read_genepop
from jaxabc.popgen.genotypes import Genotypes
from jaxabc.popgen.summaries import STATISTICS, statistics

__all__ = [
    "STATISTICS",
    "Genotypes",
    "divergence_model",
    "read_genepop",
    "scaled_parameters",
    "statistics",
]
