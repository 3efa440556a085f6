"""A learned summary, and its file."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxabc.distances import flatten
from jaxabc.engine.fingerprint import agree_but_for_rounding, probe_summary
from jaxabc.engine.problem import Problem
from jaxabc.learning import packing
from jaxabc.learning.given import Options, reading
from jaxabc.learning.networks.protocol import Network
from jaxabc.learning.summary import Architecture, LearnedSummary
from jaxabc.learning.training import Curve
from jaxabc.model import Model
from jaxabc.model.description import Description, check_fields, stored_fields
from jaxabc.model.observed import for_summary
from jaxabc.model.output import as_arrays, simulated_shapes
from jaxabc.storage import archive
from jaxabc.summaries.training import statistics_of
from jaxabc.types import Data, PathLike

LINEAR = Architecture(())  # no network: the numbers of a data set are its features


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
    _function: LearnedSummary
    _statistics: Callable[[Data], Data] | None  # the user's own, beside a network
    _summary: Callable[[Data], Data] | None  # the model's own
    _data: Description
    _read: Description  # of what the method reads

    @staticmethod
    def of(
        problem: Problem,
        params: LearnedSummary,
        encoder: Callable[[Data], Data] | None = None,
        curve: Curve | None = None,
    ) -> "Learned":
        """For `learn`. The `encoder` gives the user's own statistics, beside a network's."""
        own, data, read = problem.model.summary, problem.description, problem.compared
        return Learned(curve, problem.on_host(params), encoder, own, data, read)

    def __call__(self, data: Data) -> jax.Array:
        data = for_summary(data, self._data, flattened=self._summary is None)
        if self._summary is not None:
            data = for_summary(as_arrays(self._summary(data)), self._read, flattened=True)
        row = features = flatten(data)
        if self._function.architecture.given:
            features = statistics_of(self._statistics, self._read.unflatten(row))
        return self._function(row[None], features[None])[0]

    def save(self, path: PathLike) -> None:
        """Write one file, atomically, for `jaxabc.load`. It holds no code.

        Args:
            path: The file. One that exists is replaced.
        """
        given = self._function.architecture.given
        content = {
            "curve": self.curve,
            "shapes": [self._data.pack(), self._read.pack()],
            "has_summary": self._summary is not None,
            "probe": probe_summary(self, self._data.shapes),
            "network": given and [packing.pack_network(given.network), given.outputs],
            "function": packing.pack_summary(self._function),
        }
        archive.write(path, {"summary": content})

    def __repr__(self) -> str:
        # JAX prints an object that it traces, which would lead back here, so it gets the method.
        sizes = self._read.size, jax.eval_shape(self.__call__, self._data.shapes).size
        given = self._function.architecture.given
        how = type(given.network).__name__.strip("_") + " network" if given else "matrix"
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
    """Rebuild a learned summary from a file's content, and the code that it cannot hold."""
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
    architecture, statistics = LINEAR, None
    if packed["network"]:
        (stored, outputs), needs_statistics = packed["network"], packed["function"]["first"][0]
        network = packing.unpack_network(stored) or (method and method.network)
        statistics = method.statistics if method and needs_statistics else None
        if not isinstance(network, Network) or (needs_statistics and not statistics):
            raise packing.CodeError("structure")
        architecture = reading(read.shapes, network, outputs)
    function = packing.unpack_summary(packed["function"], architecture)
    function = jax.tree.map(lambda x: np.asarray(x, jnp.result_type(float)), function)
    return Learned(packed["curve"], function, statistics, summary, data, read)
