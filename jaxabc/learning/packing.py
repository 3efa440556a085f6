"""What was learned, as plain data for a file. The user's own code must be given again."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxabc.learning import synthetic
from jaxabc.learning.conditional import ConditionalDensity
from jaxabc.learning.density import Density, MixtureDensity
from jaxabc.learning.fitting import initial_networks
from jaxabc.learning.likelihood import AnyLikelihood, Member, Whitening
from jaxabc.learning.networks.convolution import Conv
from jaxabc.learning.networks.mlp import MLP
from jaxabc.learning.networks.protocol import Network
from jaxabc.learning.networks.recurrence import Recurrent
from jaxabc.learning.networks.sets import DeepSet
from jaxabc.learning.regression import Projection
from jaxabc.learning.rows.columns import Columns, Warp
from jaxabc.learning.rows.form import Form
from jaxabc.learning.rows.likelihood import RowLikelihood
from jaxabc.learning.rows.network import Weights
from jaxabc.learning.rows.tables import Table
from jaxabc.learning.rows.trend import Trend
from jaxabc.learning.scaling import Scaling, SingleScaling
from jaxabc.learning.structure import Structure
from jaxabc.learning.summary import Architecture, GivenNetwork, LearnedSummary
from jaxabc.numerics.options import exact_products, quick_jit
from jaxabc.numerics.scores import NormalScores
from jaxabc.types import Data, Tree

_NETWORKS = {kind.__name__: kind for kind in (MLP, DeepSet, Conv, Recurrent)}


class Code(NamedTuple):
    """The user's own code, which no file can hold and so must be given again."""

    like: Data  # the shapes of what the summary reads
    network: object = None
    density: Density | None = None


class CodeError(Exception):
    """The argument is the option that is missing, or that is not the one that was trained."""


def restored(option: str, like: Tree, leaves: list[np.ndarray], skip: int = 0) -> Tree:
    if [np.shape(x) for x in jax.tree.leaves(like)] != [x.shape[skip:] for x in leaves]:
        raise CodeError(option)
    return jax.tree.unflatten(jax.tree.structure(like), leaves)


def pack_network(network: Network | None) -> object:
    built_in = type(network) in _NETWORKS.values()
    return [type(network).__name__, vars(network)] if built_in else None


def unpack_network(packed: list[Any] | None) -> Network | None:
    return _NETWORKS[packed[0]](**packed[1]) if packed else None


def pack_architecture(architecture: Architecture) -> dict[str, object]:
    given = architecture.given
    return {
        "structures": architecture.structures,
        "networks": list(map(pack_network, architecture.networks)),
        "given": given and [pack_network(given.network), given.outputs, given.predicts_mean],
        "reads_values": architecture.reads_values,
        "gaps": architecture.gaps,
        "averages": architecture.averages,
    }


def unpack_architecture(packed: dict[str, Any], code: Code) -> Architecture:
    structures = tuple(
        Structure(kind, tuple(shape), tuple(axes)) for kind, shape, axes in packed["structures"]
    )
    if given := packed["given"]:
        if not isinstance(own := unpack_network(given[0]) or code.network, Network):
            raise CodeError("structure")
        given = GivenNetwork(own, jax.tree.structure(code.like), *given[1:])
    networks = tuple(map(unpack_network, packed["networks"]))
    flags = packed["reads_values"], packed["gaps"], packed["averages"]
    return Architecture(structures, networks, given, *flags)


def pack_summary(summary: LearnedSummary) -> dict[str, object]:
    fields = {name: value for name, value in vars(summary).items() if name != "architecture"}
    return {**fields, "weights": jax.tree.leaves(summary.weights)}


def unpack_summary(packed: dict[str, Any], architecture: Architecture) -> LearnedSummary:
    kinds: dict[str, Callable[..., object]] = {
        "features": Scaling,
        "first": lambda *parts: tuple(x and Projection(*x) for x in parts),
        "channels": lambda *parts: tuple(Scaling(*x) for x in parts),
        **dict.fromkeys(["values", "outputs"], lambda x, logs: SingleScaling(Scaling(*x), logs)),
        **dict.fromkeys(["second", "last"], Projection),
    }
    fields: dict[str, Any] = {
        name: kinds[name](*x) if name in kinds and x is not None else x
        for name, x in packed.items()
        if name != "weights"
    }
    if architecture.learners:
        like = initial_networks(np.random.default_rng(0), architecture)
        fields["weights"] = restored("structure", like, packed["weights"])
    return LearnedSummary(architecture, **fields)


def pack_density(fitted: ConditionalDensity) -> dict[str, object]:
    built_in = isinstance(fitted.density, MixtureDensity)
    density = dataclasses.asdict(fitted.density) if built_in else None  # type: ignore[call-overload]
    packed = {**vars(fitted), "members": jax.tree.leaves(fitted.members), "density": density}
    return packed if built_in else {**packed, "probe": _probe(fitted)}


@exact_products
def _probe(fitted: ConditionalDensity) -> np.ndarray:
    """The first member's values at fixed points, by which the user's density is recognised."""
    rng, first = np.random.default_rng(0), jax.tree.map(lambda x: x[0], fitted.members)
    contexts, y = (rng.normal(size=(8, n)).astype(fitted.slopes.dtype) for n in fitted.slopes.shape)
    return np.asarray(
        quick_jit(jax.vmap(fitted.density.log_prob, (None, 0, 0)))(first, y, contexts)
    )


def unpack_density(packed: dict[str, Any], code: Code) -> ConditionalDensity:
    density = MixtureDensity(**packed["density"]) if packed["density"] else code.density
    if density is None:
        raise CodeError("density")
    like = density.init(jax.random.key(0), *packed["slopes"].shape[::-1])
    members = restored("density", like, packed["members"], skip=1)
    fields = {**packed, "members": members, "density": density}
    probe, fitted = fields.pop("probe", None), ConditionalDensity(**fields)
    if probe is not None and not np.allclose(probe, _probe(fitted), 1e-3, 1e-2, equal_nan=True):
        raise CodeError("density")
    return fitted


def pack_likelihood(likelihood: AnyLikelihood) -> dict[str, object]:
    return dict(vars(jax.device_get(likelihood)))


def _table(packed: list[Any]) -> Table:
    table = Table(*packed)
    columns = Columns(*table.columns)
    columns = columns._replace(warp=Warp(*columns.warp))
    return table._replace(columns=columns, trend=Trend(*table.trend))


def unpack_likelihood(packed: dict[str, Any]) -> AnyLikelihood:
    weights, success = packed["members"]
    fields = {**packed, "whitening": Whitening(*packed["whitening"])}
    found: AnyLikelihood
    if "scores" in packed:
        fields["members"] = Member(synthetic.Weights(*weights), success)
        fields["scores"] = NormalScores(*packed["scores"])
        found = synthetic.SyntheticLikelihood(**fields)
    else:
        fields["members"] = Member(tuple(Weights(*own) for own in weights), success)
        forms = (Form(tuple(space), tuple(own), *rest) for space, own, *rest in packed["forms"])
        fields.update(forms=tuple(forms), tables=tuple(map(_table, packed["tables"])))
        found = RowLikelihood(**fields)
    dtype = jnp.result_type(float)
    return jax.tree.map(
        lambda x: np.asarray(x, dtype) if np.asarray(x).dtype.kind == "f" else x, found
    )
