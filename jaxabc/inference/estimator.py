"""A posterior that is learned once, and then serves any data set."""

import contextlib
import itertools
import zlib
from collections.abc import Callable, Hashable, Iterable, Mapping, Sequence

import cloudpickle
import jax
import jax.numpy as jnp
import numpy as np

from jaxabc.distances import flatten
from jaxabc.engine.problem import Problem, problem_of
from jaxabc.errors import SamplingError, as_count, warn
from jaxabc.inference import diagnostics
from jaxabc.inference.answers import posterior
from jaxabc.inference.answers.likelihood import OUTLIER_DRAWS
from jaxabc.inference.functions import Functions, Given
from jaxabc.inference.inputs import Inputs
from jaxabc.inference.trained import Trained
from jaxabc.model import Model
from jaxabc.model.description import Description
from jaxabc.model.observed import for_summary
from jaxabc.model.output import simulated_shapes
from jaxabc.model.priors import first_valid
from jaxabc.model.space import OwnUnits, Unbounded
from jaxabc.model.subjects import Columns
from jaxabc.model.targets import narrowed
from jaxabc.numerics.arrays import is_traced
from jaxabc.numerics.blocks import in_blocks
from jaxabc.numerics.em import fit_mixture
from jaxabc.numerics.keys import Purpose, as_seed
from jaxabc.numerics.memory import check_fits
from jaxabc.numerics.options import with_usual_promotion
from jaxabc.numerics.surprise import surprise_of
from jaxabc.reasons import Stop
from jaxabc.result import Generation, Result
from jaxabc.result.result import result_of
from jaxabc.result.smoothing import inside_support, particles_at
from jaxabc.samplers import smc
from jaxabc.samplers.posing import standing_in
from jaxabc.storage import archive
from jaxabc.text import printable
from jaxabc.types import Array, Data, Key, Observed, PathLike, Points, Theta

RAREST = 20  # a constraint must allow one in so many draws from the learned posterior
BLOCK = 16  # data sets that are summarised at a time
PARTICLES = 512  # that find the posterior under a learned likelihood
# They start from the learned posterior, with wide tails in case it is off for these data.
START = ((0.7, 1.15), (0.3, 2.5))
MAX_NAMED = 20  # data sets in a warning
FEW_OUTLIERS = 0.25  # of the entries; more point to a whole column, as when its units are wrong


def problem_for(model: Model, described: Description | None) -> Problem:
    """An estimator needs the shapes of the data, but no simulator."""
    if described and simulated_shapes(model) is None:
        model = standing_in(model, described.shapes)
    return problem_of(model, "threefry2x32")


class Estimator:
    """A posterior for any data set, as `train` returns it.

    Call it to get a `Result`, which is sampled from a learned likelihood if that did best on
    held-out simulations. `log_prob`, `log_likelihood`, `sample` and `summary` are pure JAX
    functions of one data set, for use under `jit`, `vmap` and `grad`. They cannot raise an error
    about data that are being traced, and give NaN instead; `stack` checks a batch beforehand.

    Example:
        >>> estimator = jaxabc.train(0, model, max_simulations=2000)
        >>> estimator.sample(0, 2.0, 100).shape
        (100,)
        >>> bool(estimator.log_prob(1.0, 2.0) > estimator.log_prob(-1.0, 2.0))
        True
    """

    def __init__(self, learned: Trained, model: Model | None) -> None:
        self._trained = learned
        self._problem = (
            problem_for(model, Description.unpack(learned.description)) if model else None
        )
        self._model = self._problem.model if self._problem else None
        self._prior = self._problem.prior if self._problem else learned.stored_prior()
        self._inputs = Inputs(learned, self._problem)
        self._functions = Functions(learned, self._prior)
        self._space = Unbounded(learned.layout, jnp.result_type(float))
        self._with_prior = OwnUnits(self._prior, self._space.dtype) if self._prior else None

    @with_usual_promotion
    def __call__(
        self,
        key: Key,
        observed: Data,
        *,
        num_draws: int = 4000,
        by: Columns = None,
        order: Columns = None,
    ) -> Result | list[Result] | dict[Hashable, Result]:
        """The posterior for one data set, or for each of several.

        Args:
            key: A JAX key, or an integer seed.
            observed: A data set; a list of them; one with an extra leading axis on each array,
                padded with NaN if their lengths differ; or a long data frame.
            num_draws: The particles of each result.
            by: The column of that frame that names the subject, or a list of columns.
            order: Its column of times or trial numbers. Rows are sorted by it, and steps that are
                absent from a series are gaps.

        Returns:
            A `Result`, a list of them for a batch, or with `by` a dict of them by subject.
        """
        seed, count = as_seed(key), as_count("num_draws", num_draws, 2)
        batch = self._inputs.batch(observed, by, order)
        single = batch is None or (by is None and order is not None)
        batch = batch or {0: observed}
        check_fits(f"num_draws={count:,}", count * len(batch), 8 * (3 + self._trained.layout.width))
        rows = self._inputs.rows(batch, single=single)
        # Each data set's draws follow from its own values, so the order of a batch changes none.
        streams = (seed.generator(zlib.crc32(np.nan_to_num(row).tobytes())) for row in rows)
        found = zip(streams, rows, *self._inspect(rows, None if single else list(batch)))
        results = [self._result(count, *each) for each in found]
        _warn_of_doubts(results, None if single else list(batch))
        if single:
            return results[0]
        return results if by is None else dict(zip(batch, results))

    def stack(self, observed: Data, *, by: Columns = None, order: Columns = None) -> Data:
        """Several data sets as one, to `vmap` the pure functions over.

        It refuses and warns as a call does, which those functions cannot under `vmap`.

        Args:
            observed: A batch, in any of the forms that a call takes.
            by: The column of a frame that names the subject, or a list of columns.
            order: Its column of times or trial numbers, as in a call.

        Returns:
            The simulator's structure, with an extra leading axis on each array and NaN after the
            end of a short data set. Subjects are in the order in which they first appear. Equal
            values of a continuous quantity are moved a few floats apart, as a call moves them.
        """
        batch = self._inputs.batch(observed, by, order) or {0: observed}
        data = self._inputs.each(batch, lambda x: self._inputs.padded(x)[0])
        self._inspect(rows := self._inputs.rows(batch), list(batch))
        return self._inputs.as_read(jax.tree.map(lambda *x: np.stack(x), *data), rows)

    def log_prob(self, theta: Theta, data: Data) -> jax.Array:
        """The learned posterior's log density, normalised over the prior's support.

        Args:
            theta: One parameter set, in the prior's structure.
            data: One data set.

        Returns:
            A scalar, which is -inf outside that support.
        """
        return self._functions.log_prob(self._checked(theta), self._given(data))

    def log_likelihood(self, theta: Theta, data: Data) -> jax.Array:
        """The log likelihood, up to a term in the data.

        It is the one learned by rows if that won, and otherwise the posterior over the prior. It is
        known only where the prior put simulations: beyond them it falls off, and outside the
        support it is -inf. `checks.pooling` tells over how many data sets it may be summed.

        Args:
            theta: One parameter set, in the prior's structure.
            data: One data set.

        Returns:
            A scalar.

        Raises:
            ValueError: If the estimator's file could not hold its prior, and `load` got no model.
        """
        if self._prior is None:
            raise ValueError(
                "the likelihood needs the prior, which this estimator's file does not hold; load "
                "it with jaxabc.load(path, model=model)"
            )
        return self._functions.log_likelihood(self._checked(theta), self._given(data))

    def sample(self, key: Key, data: Data, n: int) -> Theta:
        """Draws from the learned posterior, on the device.

        Their gradient with respect to the data is unbiased for that of a posterior mean, unless the
        prior is discrete or has a constraint.

        Args:
            key: A JAX key, or an integer seed.
            data: One data set.
            n: How many, as a Python number.

        Returns:
            The prior's structure, with a leading axis of `n`.
        """
        stream, count = as_seed(key).stream(Purpose.HOST)[0], as_count("n", n)
        check_fits(f"a sample of {count:,} draws", count, 8 * (1 + self._trained.layout.width))
        return self._functions.sample(stream, self._given(data), count)

    def summary(self, data: Data) -> jax.Array:
        """The learned summary of one data set: whitened posterior means and log scales.

        They are those of the parameters mapped to the real line, centred and decorrelated, and so
        not in the parameters' units. For estimates, call the estimator or use `sample`.

        It includes the model's own summary. Use it as in
        `dataclasses.replace(model, summary=estimator.summary)`.

        Args:
            data: One data set.

        Returns:
            A vector, with two numbers for each scalar parameter.
        """
        if self._trained.masking:
            row = self._inputs.row(data)
        else:
            raw = self._problem is None or self._problem.is_raw
            data = for_summary(data, self._inputs.description, flattened=raw)
            row = self._problem.summary_of(data) if self._problem else flatten(data)
        if row.size != (size := self._inputs.compared.size):
            raise ValueError(f"the summary was learned on {size} numbers, not {row.size}")
        self._watch(row)
        learned = self._trained.posterior
        return learned.density.moments(learned.read(jnp.asarray(row)[None])[0][0])

    def save(self, path: PathLike) -> None:
        """Write one file, atomically, for `jaxabc.load`.

        Args:
            path: The file. One that exists is replaced.
        """
        archive.write(path, {"estimator": self._trained.pack(self._problem)})

    def _for(self, model: Model) -> Model:
        """The user's model, as this estimator knows it."""
        names = [site.name for site in self._trained.layout.sites]
        return narrowed(model, names if self._trained.narrowed else None)

    def _given(self, data: Data) -> Given:
        # Data that are constants of a program, as in a NumPyro model, pass the network only once.
        with contextlib.nullcontext() if is_traced(data) else jax.core.eval_context():
            self._watch(row := self._inputs.row(data))
            return self._functions.given(row)

    def _watch(self, row: Array) -> None:
        """Warn of strange data, unless they are being traced."""
        if not is_traced(row):
            with jax.core.eval_context():
                self._inspect(np.asarray(row)[None], None)

    def _checked(self, theta: Theta) -> Theta:
        layout = self._trained.layout
        wanted = {site.name: site.shape for site in layout.sites if site.width}
        given = theta if isinstance(theta, Mapping) else {"theta": theta}
        named = {name: jnp.asarray(given[name]) for name in wanted if name in given}
        if (found := {name: x.shape for name, x in named.items()}) != wanted:
            raise ValueError(
                f"theta must be one parameter set with the shapes {wanted}, not {found}; for "
                "several, use jax.vmap"
            )
        return named

    def _inspect(
        self, rows: np.ndarray, names: list[Hashable] | None
    ) -> tuple[np.ndarray, np.ndarray, list[str | None]]:
        """The rows' summaries and features, and a doubt for each one unlike the training set."""
        novelty = self._trained.novelty
        summaries, features = in_blocks(self._trained.posterior.read, BLOCK, rows)
        scaled = self._trained.posterior.summary.scaled(features)
        strange, columns = novelty.strange(rows, scaled, self._inputs.compared)
        for i in np.flatnonzero(strange)[:MAX_NAMED]:
            if self._trained.posterior.feature_map.order is None and not self._trained.masking:
                columns[i] = columns[i] or self._worst(scaled[i])
            elif self._trained.any_likelihood:
                columns[i] = self._few_outliers(rows[i]) or columns[i]

        def where(labels: Iterable[str]) -> str:
            found = list(dict.fromkeys(labels))[:MAX_NAMED]
            return f" in {found}" * (found not in ([], ["the data"]))

        if strange.any():
            warn(
                f"{_whose(names, list(strange))} are unlike those that the estimator was trained on"
                f"{where(itertools.chain(*columns))}, so the posterior is an extrapolation; check "
                "the units, and that the model and its prior can produce them"
            )
        doubts = (f"the data are unlike the training set{where(own)}" for own in columns)
        return summaries, features, [doubt if odd else None for doubt, odd in zip(doubts, strange)]

    def _outliers(self, z: Points, row: Observed) -> list[str]:
        """The labels of the entries that the model can hardly have made at these draws."""
        likelihood = self._trained.any_likelihood
        assert likelihood is not None
        marked = likelihood.outliers(self._space.as_inputs(z), row)
        return list(itertools.compress(self._inputs.compared.labels, marked))

    def _few_outliers(self, row: Observed) -> list[str]:
        """The outliers under the learned posterior, unless there are too many to be of help.

        One gross value can move that posterior so far that every entry looks wrong. So there are
        also draws for the data with each column's farthest values, one or a few, put at its median.
        """
        learned, versions = self._trained.posterior, np.stack([row] * 3)
        for index in self._inputs.compared.by_column.values():
            if len(seen := np.asarray(index)[np.isfinite(row[index])]):
                median = np.median(row[seen])
                farthest = seen[np.argsort(-abs(row[seen] - median))]
                versions[1, farthest[0]] = median
                versions[2, farthest[: int(FEW_OUTLIERS * len(seen))]] = median
        rng, summaries = np.random.default_rng(0), in_blocks(learned.read, BLOCK, versions)[0]
        u = posterior.draws(rng, learned.density, summaries, OUTLIER_DRAWS // len(versions))
        found = self._outliers(self._space.to_z(np.concatenate(u)), row)
        return found if len(found) <= FEW_OUTLIERS * np.isfinite(row).sum() else []

    def _worst(self, features: np.ndarray) -> list[str]:
        """The labels of the entries that stand out most, if the features are the entries."""
        cloud, labels = self._trained.novelty.cloud, self._inputs.compared.labels
        assert cloud is not None
        found = surprise_of(cloud.summaries[:, : len(labels)], features[: len(labels)])
        return [labels[i] for i in found.outliers if len(labels) > 1]

    def _draw(self, rng: np.random.Generator, summary: np.ndarray, count: int) -> Points:
        layout, density = self._trained.layout, self._trained.posterior.density

        def block() -> tuple[Points, np.ndarray]:
            z = self._space.to_z(posterior.draws(rng, density, summary[None], count)[0])
            return z, inside_support(layout, None if layout.complete else self._model, z)

        try:
            return first_valid(block, count, RAREST)[0]
        except SamplingError:
            raise SamplingError(
                "nearly all of the learned posterior breaks the prior's constraint; check that the "
                "model can produce these data, or train on more simulations"
            ) from None

    def _corrected(
        self, rng: np.random.Generator, row: Observed, summary: np.ndarray, count: int
    ) -> tuple[Points, list[str]] | None:
        """Draws under the learned likelihood, and any doubts of them. None if there is none."""
        likelihood, space = self._trained.likelihood, self._with_prior
        if likelihood is None or space is None:
            return None
        rough = posterior.draws(rng, self._trained.posterior.density, summary[None], 1024)[0]
        start = fit_mixture(rng, rough, np.ones(len(rough)), smc.MAX_MODES).widened(*START)
        if (u := likelihood.sample(rng, space, row, start, (PARTICLES, count))) is None:
            return None
        check = {"discord": likelihood.discord(space, u[-PARTICLES:], row)}
        return space.to_z(u), diagnostics.discordance(check)

    def _result(
        self,
        count: int,
        rng: np.random.Generator,
        row: Observed,
        summary: np.ndarray,
        features: Observed,
        strange: str | None,
    ) -> Result:
        trained, corrected = self._trained, self._corrected(rng, row, summary, count)
        z, doubts = corrected or (self._draw(rng, summary, count), [])
        generation = Generation(
            particles=particles_at(trained.layout, self._model, z),
            weights=np.full(count, 1 / count),
            distances=np.zeros(count),
            epsilon=0.0,
            ess=float(min(count, 2 * PARTICLES) if corrected else count),  # chains share ancestors
            num_simulations=trained.num_simulations,
            acceptance_rate=1.0,
        )
        result = result_of(
            self._model,
            trained.layout,
            generation,
            np.broadcast_to(features, (count, len(features))),
            features,
            method="estimator",
            stop_reason=str(
                Stop.NUM_SIMULATIONS.because(
                    f"it was trained on {trained.num_simulations:,} of them"
                )
            ),
            num_invalid=trained.num_invalid,
        )
        # A likelihood that lost may be wrong about the rows, so it raises no doubt by itself.
        if trained.any_likelihood and trained.any_likelihood.model.robust:
            result.info["outliers"] = self._outliers(z[-PARTICLES:], row)
        elif trained.likelihood and (outliers := self._outliers(z[-PARTICLES:], row)):
            doubts.append(f"the model can hardly have made {outliers[:MAX_NAMED]}; see robust=")
        result.info["own doubts"] = [] if strange else list(doubts)  # those have their warning
        doubts += diagnostics.miscalibration(trained.check) + ([strange] if strange else [])
        source = trained.likelihood if corrected else "a learned posterior"
        choices = f"{trained.posterior.feature_map}; {source}"
        result.info.update(choices=choices, check=trained.check, doubts=doubts)
        return result

    def __reduce__(self) -> tuple[Callable[[bytes], "Estimator"], tuple[bytes]]:
        """Functions are pickled by value. The simulator, which may hold anything, stays behind."""
        model = self._model and standing_in(self._model, self._inputs.description.shapes)
        return _unpickle, (cloudpickle.dumps((self._trained, model)),)

    def __repr__(self) -> str:
        trained, check = self._trained, self._trained.check
        names = ", ".join(site.name for site in trained.layout.sites)
        return printable(
            f"Estimator of {names} from {trained.num_simulations:,} simulations; "
            f"{trained.posterior.feature_map}; "
            f"{trained.likelihood or 'a learned posterior'}; "
            f"90% intervals held the truth in {check['coverage']:.0%} of {check['num_held_out']} "
            "held-out simulations, for the worst parameter"
        )


def _whose(names: Sequence[Hashable] | None, odd: Sequence[object]) -> str:
    named = [name for name, chosen in zip(names or (), odd) if chosen]
    more = f" and {len(named) - MAX_NAMED:,} more" * (len(named) > MAX_NAMED)
    return f"data sets {named[:MAX_NAMED]}{more}" if names else "these data"


def _warn_of_doubts(results: list[Result], names: list[Hashable] | None) -> None:
    """Warn once for a batch, of the doubts that only a data set's own posterior shows."""
    if any(doubts := [result.info.pop("own doubts") for result in results]):
        first = "; and ".join(next(filter(None, doubts)))
        each = ". Printing a result shows its own cause" * (sum(map(bool, doubts)) > 1)
        warn(f"the posterior for {_whose(names, doubts)} is unreliable: {first}{each}")


def _unpickle(payload: bytes) -> Estimator:
    return Estimator(*cloudpickle.loads(payload))
