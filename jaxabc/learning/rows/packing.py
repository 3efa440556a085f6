"""A learned likelihood as plain data for a file."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxabc.learning.rows.columns import Columns, Warp
from jaxabc.learning.rows.form import Form
from jaxabc.learning.rows.likelihood import Member, RowLikelihood, Whitening
from jaxabc.learning.rows.network import Weights
from jaxabc.learning.rows.tables import Table
from jaxabc.learning.rows.trend import Trend


def pack(likelihood: RowLikelihood) -> dict[str, object]:
    return dict(vars(jax.device_get(likelihood)))


def _table(packed: list[Any]) -> Table:
    table = Table(*packed)
    columns = Columns(*table.columns)
    return table._replace(
        columns=columns._replace(warp=Warp(*columns.warp)), trend=Trend(*table.trend)
    )


def unpack(packed: dict[str, Any]) -> RowLikelihood:
    forms = tuple(Form(tuple(space), tuple(own), *rest) for space, own, *rest in packed["forms"])
    tables, success = packed["members"]
    likelihood = RowLikelihood(
        forms,
        packed["robust"],
        Whitening(*packed["whitening"]),
        tuple(map(_table, packed["tables"])),
        Member(tuple(Weights(*weights) for weights in tables), success),
    )
    dtype = jnp.result_type(float)
    return jax.tree.map(
        lambda x: np.asarray(x, dtype) if np.asarray(x).dtype.kind == "f" else x, likelihood
    )
