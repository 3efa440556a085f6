"""A learned summary, and its file."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, TypeVar, cast

import jax
import jax.numpy as jnp
import numpy as np

from jaxabc.distances import flatten
from jaxabc.engine.fingerprint import agree_but_for_rounding, probe_summary
from jaxabc.engine.problem import Problem
from jaxabc.learning import packing
from jaxabc.learning.embedding import EmbeddingParams, Encoder, Options
from jaxabc.learning.networks.protocol import Network
from jaxabc.learning.regression import Projection
from jaxabc.learning.scaling import Scaling
from jaxabc.learning.training import Curve
from jaxabc.model import Model
from jaxabc.model.description import Description, check_fields, stored_fields
from jaxabc.model.observed import for_summary
from jaxabc.model.output import as_arrays, simulated_shapes
from jaxabc.result import archive
from jaxabc.types import Data, PathLike

T = TypeVar("T")


@dataclass(frozen=True, eq=False, repr=False)
class Learned:
    """What `learn` returns: a JAX function of one data set, which gives a vector.

    Attributes:
        curve: For a network, a dict of arrays: the `"step"` of each check, and the objective on the
            `"training"` batches and on the `"held_out"` simulations. Otherwise None.

    Example:
        >>> summary = jaxabc.summaries.learn(0, model, jaxabc.summaries.Linear())
        >>> summary.save("summary.abc")
        >>> bool(jnp.allclose(jaxabc.load("summary.abc")(2.0), summary(2.0)))
        True
    """

    curve: Curve | None
    _params: EmbeddingParams | Projection
    _encoder: Encoder | None
    _summary: Callable[[Data], Data] | None  # the model's own
    _data: Description
    _read: Description  # of what the method reads

    @staticmethod
    def of(
        problem: Problem,
        params: EmbeddingParams | Projection,
        encoder: Encoder | None = None,
        curve: Curve | None = None,
    ) -> "Learned":
        read = problem.compared
        encoder = encoder and encoder._replace(restore=read.unflatten)
        own = problem.model.summary
        return Learned(curve, problem.on_host(params), encoder, own, problem.description, read)

    def __call__(self, data: Data) -> jax.Array:
        data = for_summary(data, self._data, flattened=self._summary is None)
        if self._summary is not None:
            data = for_summary(as_arrays(self._summary(data)), self._read, flattened=True)
        own = flatten(data)
        if self._encoder is None:
            return cast(Projection, self._params)(own)
        return self._encoder(cast(EmbeddingParams, self._params), own)

    def save(self, path: PathLike) -> None:
        """Write one file, atomically, for `jaxabc.load`. It holds no code.

        Args:
            path: The file. One that exists is replaced.
        """
        params, encoder = self._params, self._encoder
        content: dict[str, object] = {
            "curve": self.curve,
            "shapes": [self._data.pack(), self._read.pack()],
            "has_summary": self._summary is not None,
            "probe": probe_summary(self, self._data.shapes),
            "encoder": None,
            "params": params,
        }
        if encoder and isinstance(params, dict):
            weights = params["weights"]["network"]
            content["params"] = {**params, "weights": jax.tree.leaves(weights)}
            outputs = len(params["unit"]) - len(params.get("statistics", [()])[0])
            content["encoder"] = [packing.pack_network(encoder.network), outputs]
        archive.write(path, {"summary": content})

    def __repr__(self) -> str:
        # JAX prints an object that it traces, which would lead back here, so it gets the method.
        sizes = self._read.size, jax.eval_shape(self.__call__, self._data.shapes).size
        how = (
            type(self._encoder.network).__name__.strip("_") + " network"
            if self._encoder
            else "matrix"
        )
        text = f"Learned summary: {sizes[0]:,} numbers to {sizes[1]}, by a {how}"
        if self.curve is None:
            return text
        best = np.nanargmin(np.nan_to_num(losses := self.curve["held_out"], nan=np.inf))
        return (
            f"{text}; its held-out objective went from {losses[0]:.3g} to {losses[best]:.3g}, at "
            f"step {self.curve['step'][best]:,} of {self.curve['step'][-1]:,}"
        )


def revive(
    packed: dict[str, Any], path: PathLike, model: Model | None, method: Options | None
) -> Learned:
    """From a file's content, with the code that it cannot hold."""
    try:
        learned = _revive(packed, model, method)
        probe = packed["probe"]
    except packing.CodeError as error:
        raise ValueError(
            f"the summary in {path} needs code of your own, which a file cannot hold; give "
            f"jaxabc.load the model that it was learned on as model=, and the Neural as structure= "
            f"({error}= is missing or differs)"
        ) from None
    except (KeyError, TypeError, ValueError, IndexError, AttributeError) as error:
        raise archive.damaged(path, error) from error
    if (
        model is not None
        and (shapes := simulated_shapes(model)) is not None
        and not learned._summary
    ):
        check_fields(
            stored_fields(packed["shapes"][0]), Description(shapes), f"the summary in {path}"
        )
    try:
        same = agree_but_for_rounding(probe, probe_summary(learned, learned._data.shapes))
    except (ValueError, TypeError):
        same = False
    if not same:
        raise ValueError(
            f"{path} was learned with another summary, network or statistics; pass the model= and "
            "the structure= that made it"
        )
    return learned


def _revive(packed: dict[str, Any], model: Model | None, method: Options | None) -> Learned:
    summary = model.summary if model and packed["has_summary"] else None
    data, read = map(Description.unpack, packed["shapes"])
    if data is None and model and (shapes := simulated_shapes(model)) is not None:
        data = Description(shapes)  # in a container of the user's own
    if data is None or (packed["has_summary"] and not summary):
        raise packing.CodeError("model")
    if read is None:
        read = Description(jax.eval_shape(summary, data.shapes)) if summary else data
    curve, params = packed["curve"], packed["params"]
    if not packed["encoder"]:
        return Learned(curve, _in_precision(Projection(*params)), None, summary, data, read)
    (stored, outputs), statistics = packed["encoder"], method.statistics if method else None
    network = packing.unpack_network(stored) or (method and method.network)
    if not isinstance(network, Network) or ("statistics" in params and not statistics):
        raise packing.CodeError("structure")
    floats = jax.tree.map(
        lambda x: jax.ShapeDtypeStruct(x.shape, jnp.result_type(float)), read.shapes
    )
    like = network._init(np.random.default_rng(0), floats, outputs)
    weights = {"network": packing.restored("structure", like, params["weights"])}
    params = {**params, "weights": weights, "scaling": Scaling(*params["scaling"])}
    encoder = Encoder(network, read.unflatten, statistics if "statistics" in params else None)
    return Learned(
        curve, cast(EmbeddingParams, _in_precision(params)), encoder, summary, data, read
    )


def _in_precision(params: T) -> T:
    return jax.tree.map(lambda x: np.asarray(x, jnp.result_type(float)), params)
