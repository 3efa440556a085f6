"""`load`, and the checks that an estimator meets the model that made it."""

from typing import Any

from jaxabc.engine.fingerprint import agree_but_for_rounding, probe_model
from jaxabc.errors import warn
from jaxabc.inference import migrations
from jaxabc.inference.estimator import Estimator, problem_for
from jaxabc.inference.trained import Trained
from jaxabc.learning.density import Density, GivenDensity
from jaxabc.learning.given import Options
from jaxabc.learning.packing import Code, CodeError
from jaxabc.model import Model
from jaxabc.model.description import Description, check_fields, stored_fields
from jaxabc.model.priors import prior_of
from jaxabc.model.targets import narrowed
from jaxabc.numerics.keys import is_x64
from jaxabc.result import loading
from jaxabc.storage import archive
from jaxabc.summaries import learned
from jaxabc.types import PathLike


def load(
    path: PathLike,
    *,
    model: Model | None = None,
    structure: Options | None = None,
    density: Density | None = None,
) -> Any:
    """Read a saved `Result`, `Table`, `Estimator` or learned summary, or a checkpoint's progress.

    No code is run, and a file holds none, so whatever code is needed must be given again.

    Args:
        path: A file from `save` or `checkpoint=`, of this or any earlier release.
        model: For an estimator or a learned summary whose model has a summary, a constraint or a
            NumPyro model; and to adjust or smooth such a result.
        structure: The `summaries.Neural` with your own network or statistics.
        density: Your own density.

    Returns:
        What was saved.

    Raises:
        ValueError: If the file is damaged or newer, or the code is missing or not what made it.

    Example:
        >>> jaxabc.pmc(0, model, 2.0, epsilon=[2, 0.5]).save("result.abc")
        >>> jaxabc.load("result.abc").epsilon
        0.5
    """
    content = archive.read(path)
    if "summary" in content:
        return learned.revive(content["summary"], path, model, structure)
    try:
        packed = content.get("estimator") or content.get("checkpoint", {}).get("state", {}).get(
            "trained"
        )
        if packed:
            layout, alone = loading.layout_of(packed["layout"]), packed["alone"]
            described = Description.unpack(packed["description"])
            fields, like = stored_fields(packed["description"]), described and described.shapes
    except (KeyError, TypeError, ValueError, IndexError, AttributeError) as error:
        raise archive.damaged(path, error) from error
    if not packed:
        return loading.revive(content, path, model)
    if model is None and not alone:
        raise ValueError(
            f"the estimator in {path} needs its model's summary or prior, which a file cannot "
            "hold; load it with jaxabc.load(path, model=model)"
        )
    if model is not None:
        model = narrowed(
            model, [site.name for site in layout.sites] if packed["narrowed"] else None
        )
        loading.check_same_parameters(layout, model, str(path))
        problem = problem_for(model, described)
        if problem.is_raw:
            check_fields(fields, problem.description, f"the estimator in {path}")
        probe, like = packed.get("probe"), problem.compared.shapes
        if probe is not None and not agree_but_for_rounding(probe, probe_model(problem)):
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
    if trained.prior is None:
        return migrations.may_have_prior(trained, model)
    return trained.has_prior(prior_of(model))
