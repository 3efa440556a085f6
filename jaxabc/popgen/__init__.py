"""Histories of populations, from microsatellites."""

from jaxabc.popgen.divergence import divergence_model, scaled_parameters
from jaxabc.popgen.genepop import read_genepop
from jaxabc.popgen.genotypes import Genotypes
from jaxabc.popgen.groups import Mutation
from jaxabc.popgen.history import History
from jaxabc.popgen.models import history_model
from jaxabc.popgen.project import read_project
from jaxabc.popgen.summaries import STATISTICS, statistics

__all__ = [
    "STATISTICS",
    "Genotypes",
    "History",
    "Mutation",
    "divergence_model",
    "history_model",
    "read_genepop",
    "read_project",
    "scaled_parameters",
    "statistics",
]
