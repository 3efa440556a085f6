"""What an estimator is given is matched to what it was trained on, or refused, or doubted."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pandas as pd
import pytest
from scipy import stats

import jaxabc
from jaxabc import JaxabcWarning, Model, Table
from jaxabc.inference.functions import CHORD
from jaxabc.learning.training import Examples, Trainer, Training, on_device
from tests.helpers import NORMAL, finish, rejection, start_python
from tests.releases import record
from tests.releases.test_releases import STUDIES

slow = pytest.mark.slow
STORED = STUDIES[0] / "estimator.abc"


def train(model, budget=None, **options):
    return jaxabc.train(0, model, max_simulations=budget, progress=False, **options)


@pytest.fixture(scope="module")
def estimator():
    return jaxabc.load(STORED)


@pytest.mark.slow
def test_a_frame_in_any_order_gives_the_same_posteriors(estimator):
    whole = {name: pd.DataFrame(record.subject(n)) for name, n in (("a", 40), ("b", 25))}
    whole["a"].loc[[5, 6]] = np.nan
    frame = pd.concat(whole, names=["who", "day"]).dropna(how="all").reset_index()
    expected = estimator(0, list(whole.values()))
    for rows in (frame.sample(frac=1, random_state=0), frame[::-1].iloc[:, ::-1]):
        found = estimator(0, rows, by="who", order="day")
        for name, result in zip("ab", expected):
            np.testing.assert_array_equal(found[name].particles["trend"], result.particles["trend"])
        stacks = (estimator.stack(rows, by="who", order=order) for order in (None, "day"))
        np.testing.assert_equal(*stacks)
    for order in ("day", None):
        alone = estimator(0, frame[frame["who"] == "a"][::-1], order=order)
        np.testing.assert_array_equal(alone.particles["trend"], expected[0].particles["trend"])
    spoilt = frame.astype({"dose": object})
    spoilt.loc[50, "dose"] = "<LOD"
    with pytest.raises(TypeError, match="data set 'b'.*'dose'.*'<LOD'"):
        estimator(0, spoilt, by="who", order="day")


def test_a_renamed_output_is_refused():
    def renamed(key, theta):
        data = record.trials(key, theta)
        return {"stimulus": data.pop("dose"), **data}

    with pytest.raises(ValueError, match="made for data of 'dose'.*'stimulus'"):
        jaxabc.load(STORED, model=Model(record.STUDY.prior, renamed))


def test_more_draws_than_memory_holds_are_refused_at_once(estimator):
    data, result = record.subject(40), rejection(0, NORMAL, 1.0)
    for call in (
        lambda: estimator(0, data, num_draws=10**10),
        lambda: estimator.sample(0, data, 10**10),
        lambda: result.sample(0, 10**10),
    ):
        with pytest.raises(ValueError, match="GiB of memory"):
            call()


@slow
@pytest.mark.exhaustive
def test_samples_can_be_sharded_over_any_mesh():
    code = f"""
import jax, numpy as np, jaxabc
from tests.releases import record
estimator = jaxabc.load({str(STORED)!r})
data = estimator.stack([record.subject(n) for n in (15, 20, 30, 40)])
given = jax.random.split(jax.random.key(0), 4), data
draw = jax.jit(jax.vmap(lambda key, x: estimator.sample(key, x, 50)["slope"]))
density = jax.jit(jax.vmap(lambda key, x: estimator.log_likelihood(record.AT, x)))
mesh = jax.make_mesh((2,), ("subjects",))
shared = jax.device_put(given, jax.NamedSharding(mesh, jax.P("subjects")))
for function in (draw, density):
    whole = function(*given)
    np.testing.assert_allclose(function(*shared), whole, atol=1e-3)
    with jax.set_mesh(mesh):
        np.testing.assert_allclose(found := function(*shared), whole, atol=1e-3)
    assert not found.is_fully_replicated
"""
    finish(start_python("-c", code, JAX_NUM_CPU_DEVICES="2"))


@slow
@pytest.mark.exhaustive
def test_a_column_in_other_units_is_named():
    estimator, data = train(record.STUDY, 2000, structure="set"), record.subject(40)
    for factor in (1e-3, 1e3):
        wrong = {**data, "level": factor * data["level"]}
        with pytest.warns(JaxabcWarning, match=r"data sets \[1\].* in \['level'\]"):
            assert "'level'" in estimator(0, [data, wrong])[1].info["doubts"][-1]
        for call in (estimator.summary, lambda x: estimator.log_prob(record.AT, x)):
            with pytest.warns(JaxabcWarning, match=r"in \['level'\]"):
                call(wrong)
    keys, theta = jax.random.split(jax.random.key(5), 60), {"slope": 0.3, "trend": -1.0}
    estimator.stack(jax.vmap(record.trials, (0, None))(keys, theta))  # and no clean one is


@slow
def test_a_checkpoint_knows_the_whole_of_its_table(tmp_path):
    theta, noise = np.random.default_rng(0).normal(size=(2, 500))
    model, path = Model(dist.Normal()), tmp_path / "run"
    train(model, table=Table.from_arrays(model, -theta, theta + noise), checkpoint=path)
    train(
        model, table=Table.from_arrays(model, -theta[::-1], (theta + noise)[::-1]), checkpoint=path
    )
    with pytest.raises(ValueError, match="table's digest"):
        train(model, table=Table.from_arrays(model, theta, theta + noise), checkpoint=path)


@slow
@pytest.mark.exhaustive
def test_the_likelihood_holds_up_to_a_flat_priors_edge():
    model = Model(dist.Uniform(0, 1), lambda key, p: (jax.random.uniform(key, (40,)) < p).sum())
    estimator, points = train(model, 30_000), np.array([0.95, 0.99, 0.999, 0.9999])
    for count, p in ((40, points), (0, 1 - points)):
        found = np.array([estimator.log_likelihood(x, count) for x in p])
        # 400 simulations give a density to 5%. The line to the edge weighs three such values.
        error = 0.05 * np.linalg.norm([1, 1 + 1 / CHORD, 1 / CHORD])
        np.testing.assert_allclose(found - found[0], 40 * np.log(points / 0.95), atol=4.4 * error)


@slow
@pytest.mark.exhaustive
@pytest.mark.parametrize("structure", [None, "flat"])
def test_every_one_of_many_numbers_is_used(structure):
    """Any average of two neighbours would say nothing."""
    signs = 0.1 * (-1.0) ** np.arange(2000)
    model = Model(dist.Normal(), lambda key, t: t * signs + jax.random.normal(key, (2000,)))
    x = 0.8 * signs + np.random.default_rng(0).normal(size=2000)
    estimator = train(model, 4000, structure=structure)
    found, exact = estimator(0, x).summary()["theta"], stats.norm(signs @ x / 21, 21**-0.5)
    # A regression on half as many inputs as rows is noisy, which widens its posterior.
    assert abs(found["mean"] - exact.mean()) < 2 * found["sd"] < 4 * exact.std()


class Shuffled:
    """A normal whose coordinates come in an order that `init` draws."""

    def init(self, key, size, context_size):
        order = jax.random.permutation(key, size)
        self.written = order  # kept outside the parameters too, as some densities do
        return {"order": order, "link": jnp.exp, "slopes": jnp.zeros((context_size, 2, size))}

    def _normal(self, params, context):
        mean, log_sd = jnp.tensordot(context, params["slopes"], 1)
        return dist.Normal(mean, params["link"](log_sd))

    def log_prob(self, params, theta, context):
        return self._normal(params, context).log_prob(theta[params["order"]]).sum()

    def sample(self, params, key, size, context):
        return self._normal(params, context).sample(key)[jnp.argsort(self.written)]


class Other(Shuffled):
    def init(self, key, size, context_size):
        return super().init(jax.random.fold_in(key, 1), size, context_size)


@slow
def test_a_density_keeps_what_is_not_trained(tmp_path):
    def simulator(key, theta):
        noise, size = jnp.split(jax.random.normal(key, (6,)), [5])
        return theta + jnp.exp(size / 4 * (np.arange(5) == 0)) * noise, size[0]

    model, observed = Model(dist.Normal(np.zeros(5), 5), simulator), (np.zeros(5), -2.0)
    train(model, 8000, density=Shuffled()).save(tmp_path / "file")
    result = jaxabc.load(tmp_path / "file", density=Shuffled())(0, observed)
    np.testing.assert_allclose(result.particles.std(axis=0), [0.6, *[0.98] * 4], rtol=0.15)
    with pytest.raises(ValueError, match="density="):
        jaxabc.load(tmp_path / "file", density=Other())


def test_one_nan_held_out_loss_does_not_defeat_early_stopping():
    held = np.arange(256) % 4 == 0
    targets = np.where(held, 0.0, 5.0)  # training moves ever farther from the held-out rows
    targets[0] = np.nan
    weights, curve = Trainer(lambda w, _, y: (w - y) ** 2).fit(
        np.random.default_rng(0),
        np.zeros(()),
        (),
        on_device(targets),
        Examples(held, np.ones(256)),
        Training(2000),
    )
    assert weights == 0 and curve["step"][-1] < 500


def test_a_summary_is_probed_at_full_precision():
    from jaxabc.engine.fingerprint import probe_summary

    def summary(x):
        seen.append(str(jax.make_jaxpr(lambda x: x @ x)(x)))
        return x

    seen = []
    probe_summary(summary, jax.ShapeDtypeStruct((2,), "float32"))
    assert "HIGHEST" in seen[0]
