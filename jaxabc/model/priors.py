"""One interface to every form of prior: a draw, and a density that is -inf off the support."""

import contextlib
import functools
from collections.abc import Callable, Mapping, Sequence
from functools import cached_property
from typing import Any, NamedTuple, cast

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from numpyro import handlers
from numpyro.primitives import Messenger

from jaxabc.compiling.freshness import afresh, unstale
from jaxabc.compiling.programs import Shared, shared
from jaxabc.compiling.staging import Staged, stage
from jaxabc.errors import SamplingError
from jaxabc.model import densities
from jaxabc.model.charts import Chart, Coordinates, Natural, surveyed, width_of
from jaxabc.model.definition import Constraint, Model, PriorForm
from jaxabc.model.layout import Columns, Layout, Site
from jaxabc.model.sites import check_usable
from jaxabc.numerics.blocks import heartbeat, in_blocks
from jaxabc.numerics.keys import is_x64, key_of, key_shape, random_words
from jaxabc.numerics.options import exact_products, quick_jit
from jaxabc.types import A, Particles, Points, Theta

_Source = Mapping[str, dist.Distribution] | Callable[[], object]
_Pick = Callable[[str, dist.Distribution, jax.Array], jax.Array]  # name, law and key to a value
ROWS = 4096


def _is_numpyros(source: _Source) -> bool:
    """Whether each law is of one of NumPyro's own classes, and wraps no other law or transform."""

    def is_plain(law: dist.Distribution) -> bool:
        parts = (x for x in vars(law).values() if not isinstance(x, dist.constraints.Constraint))
        wraps = any(callable(x) or isinstance(x, list) for x in parts)
        return type(law).__module__.startswith("numpyro.") and not wraps

    return isinstance(source, Mapping) and all(map(is_plain, source.values()))


class NoParameters(ValueError):
    """A model that can only be compared with others."""


class _Node(NamedTuple):
    fn: dist.Distribution | None  # None for a deterministic site
    value: jax.Array
    scanned: bool = False


class _Seed(handlers.seed):
    """Overrules any key that the prior brings itself, which would repeat one draw."""

    def process_message(self, msg: dict[str, Any]) -> None:
        if msg["type"] == "sample":
            msg["kwargs"]["rng_key"] = None
        super().process_message(msg)


class _Picker(Messenger):
    def __init__(self, picks: Mapping[str, _Pick]) -> None:
        super().__init__()
        self._picks = picks

    def process_message(self, msg: dict[str, Any]) -> None:
        if msg["type"] == "sample" and (name := msg["name"]) in self._picks:
            msg["value"] = self._picks[name](name, msg["fn"], msg["kwargs"]["rng_key"])


class StagedPrior(NamedTuple):
    """A prior as an argument of a compiled program."""

    sample: Staged
    log_density: Staged
    columns: Columns


class Prior:
    """A prior and its constraint.

    Attributes:
        layout: The coordinates z in which samplers move.
        described: The parameters in their own units, as results hold them.
    """

    def __init__(
        self, prior: PriorForm, constraint: Constraint | None, level: Coordinates = "flat"
    ) -> None:
        bare = isinstance(prior, dist.Distribution)
        self._source = cast(_Source, {"theta": prior} if bare else prior)
        self._constraint = constraint and afresh(constraint)
        self.charts: dict[str, Chart] = {}
        sites: list[Site] = []
        examine = level if callable(level) else functools.partial(surveyed, level)

        def survey(key: jax.Array) -> None:
            for name, (fn, value, scanned) in self._run(key=key, inspect=check_usable).items():
                shape, dtype = jnp.shape(value), jnp.result_type(value).name
                if found := examine(name, fn, shape, dtype):
                    sites.append(found[0])
                    if chart := found[1]:
                        self.charts[name] = Natural(found[0]) if scanned else chart

        self._fresh = constraint is not None or not _is_numpyros(self._source)
        with unstale(self._fresh):
            jax.eval_shape(survey, key_shape())
        columns = tuple(site for chart in self.charts.values() for site in chart.sites)
        if not any(site.width for site in columns):
            raise NoParameters("the prior has no free parameter to infer; give it a distribution")
        self._moved = [name for name, chart in self.charts.items() if type(chart) is not Natural]
        self._derives = any(site.kind == "derived" for site in sites)
        self.is_plain = not self._moved and not self._derives
        complete = (
            constraint is None
            and isinstance(self._source, Mapping)
            and not any(
                isinstance(densities.unwrap(fn), densities.MIXTURES)
                and np.isfinite(densities.declared_bounds(fn)[1]).any()
                for fn in self._source.values()
            )
        )  # a mixture of bounded parts may have gaps
        self.described = Layout(tuple(sites), bare, complete)
        self.layout = self.described if self.is_plain else Layout(columns, bare, complete)
        self._programs: dict[str, Callable[..., tuple[jax.Array, ...]]] = {}
        self._staged: dict[str, StagedPrior] = {}
        self.point = point = jax.ShapeDtypeStruct((self.layout.width,), jnp.result_type(float))
        self.staged_theta = stage(self.to_theta, point, fresh=self._fresh)
        self.theta_shape = self.staged_theta.shapes
        if constraint is not None:
            verdict = jax.eval_shape(lambda z: afresh(constraint)(self.to_theta(z)), point)
            if getattr(verdict, "shape", None) != () or verdict.dtype != bool:
                raise ValueError(
                    f"constraint must return one boolean, not {verdict}; "
                    "join several conditions with & or jnp.all"
                )

    @cached_property
    def _staged_density(self) -> Staged:
        return stage(self.log_density, self.point, fresh=self._fresh)

    def staged(self, impl: str = "threefry2x32") -> StagedPrior:
        """This prior as an argument of a program that uses keys of that kind."""
        if impl not in self._staged:
            self._staged[impl] = StagedPrior(
                stage(self.sample, key_shape(impl), self.point, fresh=self._fresh),
                self._staged_density,
                self.layout.columns,
            )
        return self._staged[impl]

    def _run(
        self,
        *,
        key: jax.Array | None = None,
        values: Mapping[str, jax.Array] | None = None,
        pick: _Pick | None = None,
        inspect: Callable[[str, dist.Distribution], None] | None = None,
    ) -> dict[str, _Node]:
        """Each site, with a value from `values`, else from `pick`, else drawn from `key`.

        `pick` serves the sites that leave their own units.
        """
        source, given = self._source, dict(values or {})
        picks = dict.fromkeys(self._moved, pick) if pick else {}
        if isinstance(source, Mapping):
            keys = (
                [key] * len(source)
                if key is None or len(source) == 1
                else jax.random.split(key, len(source))
            )
            for name, own in zip(sorted(source), keys):
                fn = source[name]
                if inspect:
                    inspect(name, fn)
                if name not in given:
                    given[name] = (
                        picks[name](name, fn, cast(jax.Array, own))
                        if name in picks
                        else fn.sample(own)
                    )
            return {name: _Node(fn, given[name]) for name, fn in source.items()}

        def look(site: dict[str, Any]) -> None:
            if site["type"] == "sample" and inspect and not site["is_observed"]:
                inspect(site["name"], site["fn"])

        with contextlib.ExitStack() as stack:
            # Evaluated eagerly, a bound is concrete unless it depends on another parameter.
            stack.enter_context(jax.ensure_compile_time_eval())
            trace = stack.enter_context(handlers.trace())
            stack.enter_context(_Picker(picks))
            if inspect:
                stack.enter_context(handlers.substitute(substitute_fn=look))
            stack.enter_context(handlers.substitute(data=given))
            if key is not None:
                stack.enter_context(_Seed(rng_seed=key))
            source()
        nodes = {}
        for name, site in trace.items():
            if site["type"] == "deterministic":
                nodes[name] = _Node(None, site["value"])
            elif site["type"] == "sample":
                if site["is_observed"] or site["scale"] is not None:
                    raise ValueError(
                        f"site {name!r} of the prior is observed, scaled or a factor, which "
                        "sampling would ignore; restrict a prior with Model(constraint=...)"
                    )
                nodes[name] = _Node(site["fn"], site["value"], "_control_flow_done" in site)
        return nodes

    def _split(self, z: jax.Array) -> dict[str, jax.Array]:
        ends = np.cumsum([0, *map(width_of, self.charts.values())]).tolist()
        return {name: z[a:b] for name, a, b in zip(self.charts, ends, ends[1:])}

    def _at(self, z: jax.Array) -> dict[str, _Node]:
        parts = self._split(z)
        values = {
            site.name: site.to_value(parts[site.name])
            for site in self.described.sites
            if site.name not in self._moved and site.kind != "derived"
        }
        return self._run(values=values, pick=lambda n, fn, _: self.charts[n].read(fn, parts[n])[0])

    def _theta(self, nodes: Mapping[str, _Node]) -> jax.Array | dict[str, jax.Array]:
        values = {
            site.name: jnp.broadcast_to(nodes[site.name].value, site.shape).astype(site.dtype)
            for site in self.described.sites
        }
        return values["theta"] if self.described.bare else values

    def nodes_at(self, theta: Theta) -> dict[str, _Node]:
        named = theta if isinstance(theta, Mapping) else {"theta": theta}
        free = [site.name for site in self.described.sites if site.kind != "derived"]
        return self._run(values={name: jnp.asarray(named[name]) for name in free})

    def draw_given(self, key: jax.Array, values: Mapping[str, jax.Array]) -> Theta:
        """A draw in which some sites, and all that those depend on, have these values."""
        return self._theta(self._run(key=key, values=values))

    @cached_property
    def in_own_units(self) -> np.ndarray:
        """By column, whether it is a parameter's value, and no index or logarithm."""
        return ~np.isin(self.layout.owners, self._moved) & ~self.layout.category

    def ordered(self, theta: Theta) -> Theta:
        """Put theta in the prior's order, which JAX does not keep when it passes a dict."""
        return (
            {s.name: theta[s.name] for s in self.described.sites}
            if isinstance(theta, Mapping)
            else theta
        )

    @exact_products
    def to_theta(self, z: jax.Array) -> jax.Array | dict[str, jax.Array]:
        """The parameters at one point z."""
        return self.layout.to_theta(z) if self.is_plain else self._theta(self._at(z))

    @exact_products
    def sample(self, key: jax.Array, jitter: jax.Array) -> jax.Array:
        """One draw, before the constraint. `jitter` is uniform on (0, 1) for each column."""
        parts: dict[str, jax.Array] = {}

        def pick(name: str, fn: dist.Distribution, key: jax.Array) -> jax.Array:
            parts[name] = self.charts[name].draw(fn, key)
            return self.charts[name].read(fn, parts[name])[0]

        nodes = self._run(key=key, pick=pick)
        for name, chart in self.charts.items():
            if name not in parts:
                parts[name] = chart.sites[0].to_columns(jnp.asarray(nodes[name].value))
        z = jnp.concatenate([parts[name] for name in self.charts])
        if self.layout.integer.any():
            spread = z + (jitter - 0.5)
            z = jnp.where(self.layout.integer & (jnp.round(spread) == z), spread, z)
        return z

    @exact_products
    def site_densities(self, z: jax.Array) -> list[jax.Array]:
        """The log density of each of `charts`, given the ones before it."""
        nodes, parts = self._at(z), self._split(z)
        return [chart.read(nodes[name].fn, parts[name])[1] for name, chart in self.charts.items()]

    def _restrict(self, total: jax.Array, theta: Theta) -> jax.Array:
        allowed = True if self._constraint is None else self._constraint(theta)
        return jnp.where(jnp.isfinite(total) & allowed, total, -jnp.inf)

    def log_density(self, z: jax.Array) -> jax.Array:
        """The log density of one point's coordinates, not normalised for the constraint."""
        total = sum(self.site_densities(z), jnp.zeros(()))
        return self._restrict(jnp.where(jnp.isfinite(z).all(), total, -jnp.inf), self.to_theta(z))

    @exact_products
    def log_prob(self, theta: Theta) -> jax.Array:
        """The same in the parameters' own units. Derived values in `theta` are not read."""
        nodes, total = self.nodes_at(theta), jnp.zeros(())
        for site in self.described.sites:
            if site.width:
                total += densities.log_prob(nodes[site.name].fn, nodes[site.name].value).sum()
        # A density may be infinite on a bound.
        return self._restrict(jnp.minimum(total, 1e30), self._theta(nodes))

    @exact_products
    def locate(self, theta: Theta, key: jax.Array) -> jax.Array:
        """Coordinates of one parameter set."""
        nodes, keys = self.nodes_at(theta), jax.random.split(key, len(self.charts))
        return jnp.concatenate(
            [
                c.locate(nodes[n].fn, nodes[n].value, k)
                for (n, c), k in zip(self.charts.items(), keys)
            ]
        )

    def convert(self, z: jax.Array, other: "Prior") -> jax.Array:
        """One point of `other`, the same prior with more or fewer parameters in their own units."""
        own, theirs = (
            self._split(self.locate(other.to_theta(z), jax.random.key(0))),
            other._split(z),
        )
        return jnp.concatenate(
            [(theirs if c == other.charts[n] else own)[n] for n, c in self.charts.items()]
        )

    def on_rows(
        self, name: str, function: Callable[..., Sequence[jax.Array]], *columns: np.ndarray
    ) -> tuple[np.ndarray, ...]:
        """A function of one row, compiled once under `name` and applied from the host."""
        if name not in self._programs:
            self._programs[name] = shared(jax.vmap(lambda *row: tuple(function(*row))))
        dtype = jnp.result_type(float)
        columns = tuple(x.astype(dtype) if x.dtype.kind == "f" else x for x in columns)
        return in_blocks(self._programs[name], ROWS, *columns)

    def _named(self, columns: Sequence[A]) -> A | dict[str, A]:
        names = (site.name for site in self.described.sites)
        return columns[0] if self.described.bare else dict(zip(names, columns))

    def _listed(self, theta: jax.Array | dict[str, jax.Array]) -> list[jax.Array]:
        return list(self.described.named(theta).values())

    def particles(self, z: Points) -> Particles:
        if self.is_plain:
            return self.layout.to_theta(z)
        return cast(Particles, self._named(self._listed(_at_points(self.staged_theta, z))))

    def with_derived(self, theta: Theta) -> dict[str, jax.Array]:
        return self.described.named(self._theta(self.nodes_at(theta)))

    def completed(self, particles: Particles) -> Particles:
        """The particles, with their derived values computed afresh."""
        if not self._derives:
            return particles

        def derive(*row: jax.Array) -> list[jax.Array]:
            return list(self.with_derived(self._named(row)).values())

        return self._named(self.on_rows("derive", derive, *self._columns(particles)))

    def _columns(self, particles: Particles) -> list[np.ndarray]:
        named = particles if isinstance(particles, dict) else {"theta": particles}
        count = len(next(iter(named.values())))
        return [
            np.zeros((count, *s.shape), s.dtype) if s.kind == "derived" else named[s.name]
            for s in self.described.sites
        ]

    def log_probs(self, particles: Particles) -> np.ndarray:
        columns = self._columns(particles)
        return self.on_rows("log_prob", lambda *row: [self.log_prob(self._named(row))], *columns)[0]

    def log_densities(self, z: Points) -> np.ndarray:
        return _at_points(self._staged_density, z)

    def points(self, particles: Particles, rng: np.random.Generator) -> Points:
        if self.is_plain:
            return self.layout.to_z(particles)

        def locate(words: jax.Array, *row: jax.Array) -> list[jax.Array]:
            return [self.locate(self._named(row), key_of(words))]

        columns = self._columns(particles)
        return self.on_rows("locate", locate, random_words(rng, len(columns[0])), *columns)[0]

    def draw_block(self, rng: np.random.Generator) -> Points:
        """Draws before the constraint."""
        words, jitter = random_words(rng, ROWS), rng.random((ROWS, self.layout.width))
        return self.on_rows("draw", lambda w, u: [self.sample(key_of(w), u)], words, jitter)[0]

    def draw(self, rng: np.random.Generator, count: int) -> tuple[Points, int]:
        """`count` rows that meet the constraint, and the number of draws that they took."""

        def block() -> tuple[np.ndarray, np.ndarray]:
            z = self.draw_block(rng)
            return z, np.isfinite(self.log_densities(z))

        return first_valid(block, count)


def _at_points(function: Staged, z: Points) -> Any:
    """A function of one point that is traced already, applied to rows from the host."""
    program = Shared(_at_points, lambda: quick_jit(jax.vmap(Staged.__call__, (None, 0))))
    return in_blocks(lambda x: program(function, x), ROWS, z.astype(jnp.result_type(float)))


def constraint_of(model: Model) -> Constraint | None:
    """A posterior that serves as a prior brings along the constraint that it was made under."""
    given, implied = model.constraint, getattr(model.prior, "implied_constraint", None)
    return (lambda theta: given(theta) & implied(theta)) if given and implied else given or implied


def prior_of(model: Model, level: Coordinates = "flat") -> Prior:
    """A model's prior in the current precision. Levels that agree share one, and its programs."""

    def build() -> Prior:
        own = Prior(model.prior, constraint_of(model), level)
        usual = own if level == "flat" else prior_of(model)
        return usual if (own.charts, own.described) == (usual.charts, usual.described) else own

    return model._cached(("prior", level, is_x64()), build)


def first_valid(
    block: Callable[[], tuple[np.ndarray, np.ndarray]], count: int, rarest: int = 2**16
) -> tuple[np.ndarray, int]:
    """Call `block` for rows and whether each is valid, until `count` are; also count the tries.

    It gives up if fewer than about one in `rarest` are valid.
    """
    parts, found, tries = [], 0, 0
    while tries < rarest * (64 + found):
        rows, valid = block()
        index = np.flatnonzero(valid)[: count - found]
        parts.append(rows[index])
        found += len(index)
        if found == count:
            return np.concatenate(parts), tries + int(index[-1]) + 1
        tries += len(rows)
        heartbeat()
    raise SamplingError(
        f"only {found} of {tries:,} draws satisfy the prior's support and constraint; "
        "check that the constraint can be met"
    )
