"""A result in other forms: derived quantities, pandas, CSV and ArviZ."""

import csv
import dataclasses
import warnings
from collections.abc import Callable, Mapping, Sequence
from typing import TYPE_CHECKING, Any, TypeAlias, TypeVar

import jax
import numpy as np
from jax.typing import ArrayLike

from jaxabc.errors import as_count, require
from jaxabc.model.layout import Layout, Site, by_path, columns_of
from jaxabc.result.records import Generation, Sample
from jaxabc.types import Key, Particles, PathLike, Theta

if TYPE_CHECKING:
    import pandas

S = TypeVar("S", bound=Sample)
Derivation: TypeAlias = Callable[[Any], Mapping[str, ArrayLike]]


def checked(values: object, method: str) -> dict[str, ArrayLike]:
    if not isinstance(values, dict) or not values or not all(type(k) is str for k in values):
        raise TypeError(f"{method} needs a function that returns a dict of named quantities")
    return values


def derive(result: S, function: Derivation) -> S:
    names: list[str] = []

    def one(theta: Theta) -> list[ArrayLike]:
        names[:] = values = checked(function(theta), "derive")
        return list(values.values())

    def apply(particles: Particles) -> dict[str, np.ndarray]:
        values = jax.vmap(one)(particles)
        return dict(zip(names, map(np.asarray, values)))

    earlier = [dataclasses.replace(g, particles=apply(g.particles)) for g in result.generations]
    return as_quantities(result, apply(result.particles), earlier, "derived")


def as_quantities(
    result: S, particles: dict[str, np.ndarray], generations: Sequence[Generation], how: str
) -> S:
    """The result, with other quantities in place of its parameters."""
    sites = []
    for name, value in by_path(particles).items():
        free = (np.inf,) * value[0].size
        kind = "real" if value.dtype.kind == "f" else "integer"
        sites.append(
            Site(name, value.shape[1:], value.dtype.name, kind, (-np.inf,) * len(free), free)
        )
    return dataclasses.replace(
        result,
        particles=particles,
        generations=tuple(generations),
        method=f"{result.method}, {how}",
        _trail=None,
        _layout=Layout(tuple(sites), bare=False, complete=False),
        _model=None,
    )


def _with_weights(result: Sample, columns: dict[str, np.ndarray]) -> dict[str, np.ndarray]:
    """Add the weight and distance, under names that no parameter has."""
    extras = {"weight": result.weights, "distance": result.distances, "epsilon": result.epsilons}
    for name, values in extras.items():
        if values is not None:
            free = next(n for i in range(len(columns) + 1) if (n := name + "_" * i) not in columns)
            columns[free] = values
    return columns


def to_dataframe(result: Sample) -> "pandas.DataFrame":
    return require("pandas", "pandas").DataFrame(
        _with_weights(result, columns_of(result.particles))
    )


def write_csv(result: Sample, path: PathLike) -> None:
    columns = _with_weights(result, columns_of(result.particles))
    with open(path, "w", newline="", encoding="utf-8") as file:
        writer = csv.writer(file)
        # A spreadsheet would run a name that starts like a formula.
        writer.writerow("'" + n if n.lstrip()[:1] in tuple("=+-@") else n for n in columns)
        writer.writerows(zip(*columns.values()))


def to_arviz(result: Sample, key: Key, num_draws: int | None) -> Any:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", FutureWarning)  # ArviZ 0.23 announces 1.0 on import
        arviz, xarray = require("arviz", "arviz"), require("xarray", "arviz")
    named = result._layout.named
    chains = result.info.get("num_chains")
    if chains and num_draws is None and np.ptp(result.weights) == 0:
        draws = named(result.particles)  # in order, so that ArviZ sees the autocorrelation
    else:
        # More draws than the ESS would make ArviZ overstate the precision.
        size = max(int(result.ess), 1) if num_draws is None else as_count("num_draws", num_draws)
        draws, chains = named(result.sample(key, size)), 1
    clashes = {"chain", "draw", "particle"} & set(draws) | {n for n in draws if "/" in n}
    if clashes:
        raise ValueError(f"ArviZ cannot hold the names {sorted(clashes)}; rename with derive")

    def dataset(values: dict[str, np.ndarray], leading: dict[str, int]) -> object:
        variables = {}
        for name, value in values.items():
            dims = (*leading, *(f"{name}_dim_{i}" for i in range(value.ndim - 1)))
            variables[name] = dims, value.reshape(*leading.values(), *value.shape[1:])
        attrs = {"inference_library": "jaxabc", "stop_reason": result.stop_reason}
        for name in ("method", "epsilon", "ess", "num_simulations"):
            attrs[name] = getattr(result, name)
        return xarray.Dataset(variables, {k: np.arange(n) for k, n in leading.items()}, attrs)

    length = len(next(iter(draws.values()))) // chains
    groups = {
        "posterior": dataset(draws, {"chain": chains, "draw": length}),
        "weighted_particles": dataset(
            _with_weights(result, named(result.particles)), {"particle": len(result.weights)}
        ),
    }
    if arviz.__version__.startswith("0."):
        return arviz.InferenceData(**groups)
    return xarray.DataTree.from_dict(groups)
