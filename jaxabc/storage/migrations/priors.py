"""Format 1 kept every parameter in its own units, within the bounds that NumPyro declares."""

import dataclasses

import numpyro.distributions as dist

from jaxabc.model import densities
from jaxabc.model.charts import Chart, Coordinates, Natural, Shape
from jaxabc.model.layout import Site
from jaxabc.model.sites import describe


def _natural(
    name: str, fn: dist.Distribution | None, shape: Shape, dtype: str
) -> tuple[Site, Chart] | None:
    """It knew no point masses, and stored no derived values."""
    if fn is None:
        return None
    site = describe(name, fn, shape, dtype, densities.declared_bounds)
    site = dataclasses.replace(site, kind="real") if site.kind == "mixed" else site
    return site, Natural(site)


# Those that a stored run or result may be in, beyond the ones that a new one can choose.
COORDINATES: dict[str, Coordinates] = {"natural": _natural}
