"""A DIYABC project: a header and its data, as models."""

import dataclasses
import os
import re
from dataclasses import dataclass
from pathlib import Path, PureWindowsPath

import numpy as np

from jaxabc.errors import warn
from jaxabc.model import Model
from jaxabc.model.priors import ROWS
from jaxabc.popgen.files import Malformed, read_lines
from jaxabc.popgen.genepop import MAX_BYTES, genotypes_in
from jaxabc.popgen.genotypes import Genotypes
from jaxabc.popgen.groups import Mutation
from jaxabc.popgen.header import Header, at_line, parse_header
from jaxabc.popgen.history import History
from jaxabc.popgen.models import Design
from jaxabc.popgen.panel import Statistic
from jaxabc.types import PathLike

MAX_HEADER_BYTES = 2**22


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Project:
    """What `read_project` returns.

    Attributes:
        genotypes: The observed data.
        statistics: The names of the models' summaries, in the header's order.
        models: By name, such as `"scenario 1"`, in the header's order.
        histories: The same models' histories.
        weights: Their prior probabilities, for `model_choice(prior=...)`.
        files: The header and the data file.
    """

    genotypes: Genotypes
    statistics: tuple[str, ...]
    models: dict[str, Model]
    histories: dict[str, History]
    weights: dict[str, float]
    files: tuple[Path, Path]

    def __repr__(self) -> str:
        counts = f"{len(self.models)} scenarios and {len(self.statistics)} statistics"
        return f"Project of {counts}, on {self.genotypes}"


def read_project(path: PathLike) -> Project:
    """Read a DIYABC header, or the folder that holds one, with the data file that it names.

    Args:
        path: A `header.txt` or `headerRF.txt`, or its folder.

    Returns:
        A `Project`, with the genotypes and a `Model` for each scenario.

    Raises:
        ValueError: If the header is malformed, or uses what is not supported. The message gives the
            line.

    Example:
        >>> project = jaxabc.popgen.read_project("project")  # a folder that DIYABC made
        >>> list(project.models)
        ['scenario 1', 'scenario 2']

    References:
        Cornuet et al. (2008). Inferring population history with DIY ABC. Bioinformatics 24.
    """
    path = Path(path).expanduser()
    if path.is_dir():
        path = next(
            (p for name in ("headerRF.txt", "header.txt") if (p := path / name).exists()),
            path / "header.txt",
        )
    try:
        header = parse_header(read_lines(path, MAX_HEADER_BYTES))
        return _project(header, path, _data_file(path, header.data))
    except Malformed as error:
        raise error.in_file(path) from None


def _data_file(header: Path, written: str) -> Path:
    """Projects move between machines, so a file of that name beside the header comes first."""
    name = PureWindowsPath(written).name
    beside = {file.name.casefold(): file for file in header.parent.iterdir()}
    for file in (header.parent / name, beside.get(name.casefold()), header.parent / written):
        if file is not None and os.path.isfile(file):
            return file
    raise Malformed(1, f"the data file {written[:200]!r} is not in {header.parent}; put it there")


def _genotypes(header: Header, path: Path, lines: list[str]) -> Genotypes:
    data, loci = genotypes_in(path, lines, 2, check=False), header.loci
    if len(loci) != len(data.loci):
        raise Malformed(
            loci[0].line if loci else 1,
            f"the header has {len(loci)} loci, but {path.name} has {len(data.loci)}",
        )
    names = [locus.name.replace("_", " ") for locus in loci]
    theirs = [name.replace("_", " ") for name in data.loci]
    if names != theirs and sorted(names) == sorted(theirs):
        warn(
            f"the header lists the loci in another order than {path.name}; they are matched by "
            "position, as in DIYABC"
        )
    for locus, kind in zip(loci, data.kinds):
        if locus.group and kind != "diploid":
            raise Malformed(
                locus.line, f"{locus.name[:40]!r} is {kind} in {path.name}, which is not supported"
            )
        if locus.group and locus.group not in header.groups:
            raise Malformed(locus.line, f"there are no priors for group G{locus.group}")
    data = dataclasses.replace(data, motif=tuple(locus.motif for locus in loci))
    with at_line(loci[0].line):
        return data.select(loci=[index for index, locus in enumerate(loci) if locus.group])


def _statistics(header: Header, num_samples: int) -> list[str] | None:
    """None for all of them."""
    for line, name in header.statistics:
        with at_line(line):
            if Statistic.parse(name, num_samples, max(header.groups)).group not in header.groups:
                raise ValueError(f"{name} names a group that has no loci")
    names = [name for _, name in header.statistics]
    if [name.upper() for name in names] != [f"NAL_{number}_1" for number in header.groups]:
        return names
    warn(
        "the header's only statistic is NAL 1, the placeholder that DIYABC's GUI writes before it "
        "runs with all of them; so every statistic is used. List others in the header to choose"
    )
    return None


def _project(header: Header, path: Path, data: Path) -> Project:
    lines = read_lines(data, MAX_BYTES)
    genotypes, used = (
        _genotypes(header, data, lines),
        [locus for locus in header.loci if locus.group],
    )
    names = _statistics(header, len(genotypes.sizes))
    for index, locus in enumerate(used):
        with at_line(locus.line):
            Mutation(states=locus.states).ranges(genotypes.select(loci=[index]))
    with at_line(used[0].line):
        groups = {
            number: Mutation(
                rate=means[0],
                p=means[1],
                indels=means[2],
                rate_spread=spreads[0],
                p_spread=spreads[1],
                indel_spread=spreads[2],
                loci=[index for index, locus in enumerate(used) if locus.group == number],
                states=[locus.states for locus in used if locus.group == number],
            )
            for number, (means, spreads) in header.groups.items()
        }
        ratio = re.search(
            r"<\s*NM\s*=\s*([0-9]+\.?[0-9]*|\.[0-9]+)\s*NF\s*>", lines[0], re.IGNORECASE
        )
        design = Design(genotypes, groups, names, float(ratio[1]) if ratio else 1)
    models, histories, weights = {}, {}, []
    for number, (line, weight, history) in enumerate(header.scenarios, 1):
        with at_line(line):
            models[f"scenario {number}"], draws = design.model(history, header.priors)
        histories[f"scenario {number}"] = history
        # Without DRAW UNTIL, DIYABC drops a draw that breaks a condition, scenario and all.
        kept = len(next(iter(draws.values()))) / ROWS
        weights.append(weight * (1 if header.draws_until else kept))
    return Project(
        genotypes=design.genotypes,
        statistics=tuple(map(str, design.statistics)),
        models=models,
        histories=histories,
        weights=dict(zip(models, (np.array(weights) / sum(weights)).tolist())),
        files=(path, data),
    )
