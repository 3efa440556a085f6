"""`load`, and the checks that an estimator meets the model that made it."""

from typing import Any

import jax.numpy as jnp
import numpy as np

from jaxabc.engine.fingerprint import agree_but_for_rounding, probe_summary
from jaxabc.errors import warn
from jaxabc.inference.estimator import Estimator, problem_for
from jaxabc.inference.posteriors import npe
from jaxabc.inference.trained import Trained
from jaxabc.learning.density import Density, GivenDensity
from jaxabc.learning.embedding import Options
from jaxabc.learning.packing import Code, CodeError
from jaxabc.model import Model, shapes
from jaxabc.model.priors import prior_of
from jaxabc.model.space import Unbounded
from jaxabc.numerics.keys import is_x64
from jaxabc.result import archive, storage
from jaxabc.result.importing import unlike_prior
from jaxabc.result.smoothing import particles_at
from jaxabc.summaries import learned
from jaxabc.types import PathLike

NETWORK_ERROR = 0.1  # what a small budget may add to a KS distance from the prior


def load(
    path: PathLike,
    *,
    model: Model | None = None,
    structure: Options | None = None,
    density: Density | None = None,
) -> Any:
    """Read a saved `Result`, `Table` or `Estimator`, or what a checkpoint has so far.

    No code is run, and a file holds none. So pass `model` to use an estimator that has a summary, a
    constraint or a NumPyro model, or to adjust or smooth such a result. Pass `structure` or
    `density` if an estimator was trained with a network or a density of your own.
    """
    content = archive.read(path)
    if "summary" in content:
        return learned.revive(content["summary"], path, model, structure)
    try:
        packed = content.get("estimator") or content.get("checkpoint", {}).get("state", {}).get(
            "trained"
        )
        if packed:
            layout, template = storage.layout_of(packed["layout"]), packed["template"]
            alone, like = packed["alone"], template and shapes.decode(template)
    except (KeyError, TypeError, ValueError, IndexError, AttributeError) as error:
        raise archive.damaged(path, error) from error
    if not packed:
        return storage.revive(content, path, model)
    if model is None and not alone:
        raise ValueError(
            f"the estimator in {path} needs its model's summary or prior, which a file cannot "
            "hold; load it with jaxabc.load(path, model=model)"
        )
    if model is not None:
        storage.check_same_parameters(layout, model, str(path))
        problem = problem_for(model, template)
        probe, like = packed.get("probe"), problem.read_shape
        if probe is not None and not agree_but_for_rounding(
            probe, probe_summary(problem.summary_of, problem.data_shape)
        ):
            raise ValueError(f"{path} was trained on another summary; pass the model that made it")
    own = None if density is None else GivenDensity(density, layout.width)
    try:
        trained = Trained.unpack(packed, Code(like, getattr(structure, "network", None), own))
    except CodeError as error:
        raise ValueError(
            f"the estimator in {path} was trained with code of your own, which a file cannot hold; "
            f"give jaxabc.load the {error}= that train was given"
        ) from None
    except (KeyError, TypeError, ValueError, IndexError, AttributeError) as error:
        raise archive.damaged(path, error) from error
    if model is not None and not _same_prior(trained, model):
        raise ValueError(f"{path} was made under another prior; pass the model that made it")
    if trained.novelty.rounding and not is_x64():
        warn(trained.novelty.rounding)
    return Estimator(trained, model)


def _same_prior(trained: Trained, model: Model) -> bool:
    prior, layout = prior_of(model), trained.layout
    if trained.prior is not None:
        return trained.has_prior(prior)
    # Without a record of it: the posteriors of the training data average to the prior.
    cloud = trained.novelty.cloud
    assert cloud is not None
    points = (
        cloud.points if cloud.whitener is None else cloud.points @ np.linalg.inv(cloud.whitener)
    )
    dtype = jnp.result_type(float)
    summaries = (cloud.centre + cloud.unit * points).astype(dtype)
    u = npe.draws(np.random.default_rng(0), trained.posterior, summaries, 1)[:, 0]
    particles = particles_at(layout, model, Unbounded(layout, dtype).to_z(u))
    valid = max(1 - trained.num_invalid / trained.num_simulations - NETWORK_ERROR, 0.01)
    return not unlike_prior(prior, particles, round(len(u) / valid))
