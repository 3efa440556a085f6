"""`targets=`: a model of some of the parameters, whose simulator draws the others itself."""

import functools
from collections.abc import Callable, Mapping, Sequence
from typing import cast

import jax
import jax.numpy as jnp
import numpy as np
from numpyro import handlers
from numpyro.ops.provenance import eval_provenance

from jaxabc.model import densities
from jaxabc.model.definition import Model, PriorForm
from jaxabc.model.external import external_of
from jaxabc.model.layout import Layout
from jaxabc.model.output import data_set
from jaxabc.model.priors import Prior, constraint_of, prior_of
from jaxabc.types import Data, Theta

_OTHERS = 0x6F746872  # far from any index that a simulator splits off


class Marginalised:
    """A simulator of the kept parameters. The others come from the prior, given those."""

    def __init__(self, model: Model, free: Sequence[str]) -> None:
        self.model, self._free, self.external = model, free, external_of(model.simulator)

    def _whole(self, key: jax.Array, theta: Theta) -> Theta:
        given = {name: cast(Mapping[str, jax.Array], theta)[name] for name in self._free}
        return prior_of(self.model).draw_given(jax.random.fold_in(key, _OTHERS), given)

    def __call__(self, key: jax.Array, theta: Theta) -> Data:
        return data_set(self.model, prior_of(self.model), key, self._whole(key, theta))

    def completed(self, keys: jax.Array, particles: Theta) -> Theta:
        """All the parameters on the host, for calls of a Python simulator that start ahead."""
        whole = jax.device_get(jax.vmap(self._whole)(keys, particles))
        return prior_of(self.model).ordered(whole)


def _with_ancestors(model: Model, prior: Prior, targets: set[str]) -> set[str]:
    """The targets, and all the parameters that their prior or the constraint depends on.

    Only for such a set is the marginal prior a product of the densities that the user wrote.
    """
    constraint = constraint_of(model)

    def terms(**theta: jax.Array) -> dict[str, jax.Array]:
        nodes = prior.nodes_at(theta)
        found = {
            name: node.value if node.fn is None else densities.log_prob(node.fn, node.value)
            for name, node in nodes.items()
        }
        values = {name: node.value for name, node in nodes.items()}
        return {**found, "": jnp.asarray(constraint(values) if constraint else True)}

    free = {
        s.name: jnp.zeros(s.shape, s.dtype) for s in prior.described.sites if s.kind != "derived"
    }
    parents = eval_provenance(terms, **free)
    kept = targets | set(parents[""])
    for _ in parents:  # each turn adds a generation
        kept = kept.union(*(parents[name] for name in kept))
    # A derived value that these determine is worked out from them, since any of them may read it.
    return kept | {name for name in parents if name and name not in free and parents[name] <= kept}


def narrowed(model: Model, targets: Sequence[str] | None) -> Model:
    """The model of the `targets` alone, with whatever their prior or the constraint depends on."""
    if targets is None:
        return model
    prior = prior_of(model)
    sites = {site.name: site for site in prior.described.sites}
    names = [targets] if isinstance(targets, str) else list(targets)
    if not names or any(not isinstance(name, str) or name not in sites for name in names):
        advice = "; to name parts of an array, give the prior as a dict" * prior.described.bare
        raise ValueError(f"targets must list some of {list(sites)}, not {targets!r}{advice}")
    if len(set(names)) == len(sites):
        return model
    return model._cached(("targets", *sorted(names)), lambda: _narrowed(model, prior, set(names)))


def model_of(layout: Layout, model: Model) -> Model:
    """The model as a result with this layout knows it, which may be by its `targets` alone."""
    own, whole = ({s.name for s in x.sites if s.width} for x in (layout, prior_of(model).described))
    return narrowed(model, sorted(own)) if own and own < whole else model


def _narrowed(model: Model, prior: Prior, targets: set[str]) -> Model:
    sites, kept = prior.described.sites, _with_ancestors(model, prior, targets)
    if len(kept) == len(sites):
        return model
    # The others are given any valid value, which the kept ones do not read.
    draws = prior.described.named(prior.particles(prior.draw(np.random.default_rng(0), 1)[0]))
    others = {name: x[0] for name, x in draws.items() if name not in kept}
    own: PriorForm
    if isinstance(model.prior, Mapping):
        own = {name: law for name, law in model.prior.items() if name in kept}
    else:
        given = handlers.substitute(cast(Callable[[], object], model.prior), data=others)
        own = functools.partial(handlers.block(given, hide=list(others)))
    free = [site.name for site in sites if site.name in kept and site.kind != "derived"]
    constraint = constraint_of(model)
    return Model(
        own,
        Marginalised(model, free),
        model.summary,
        constraint=constraint and (lambda theta: constraint({**others, **theta})),
    )
