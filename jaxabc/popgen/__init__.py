r"""Histories of populations, from microsatellites.

The examples in this module's docstrings begin from these lines.

Example:
    >>> from pathlib import Path
    >>> ponds = "Pop\nn, 100102 120120\nn, 102104 120122\nPop\ns, 106106 122124\n"
    >>> _ = Path("ponds.gen").write_text("Two ponds\nA, B\n" + ponds)
    >>> genotypes = jaxabc.popgen.read_genepop("ponds.gen")
"""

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
