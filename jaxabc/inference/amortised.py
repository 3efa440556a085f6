"""`train`: one posterior network, learned from prior simulations."""

import functools
from collections.abc import Iterator

import numpy as np

from jaxabc.distances import Unbound
from jaxabc.engine.problem import problem_of
from jaxabc.errors import SamplingError, require, warn
from jaxabc.inference.api import budget_of
from jaxabc.inference.estimator import Estimator, Learned
from jaxabc.inference.held_out import Trial, ranks_among, with_rivals
from jaxabc.inference.pool import Pool
from jaxabc.inference.reading import Reader, Structure
from jaxabc.inference.space import Unbounded
from jaxabc.inference.verdict import miscalibration, self_check
from jaxabc.learning.conditional import Conditional, Effort, Examples
from jaxabc.learning.structure import read_in_blocks
from jaxabc.model import Model, shapes
from jaxabc.model.layout import take
from jaxabc.numerics.keys import Purpose, Seed, as_seed
from jaxabc.numerics.outliers import Cloud
from jaxabc.result import Table
from jaxabc.runtime.driver import FAILED, Driver
from jaxabc.samplers.posing import for_table, frame_columns
from jaxabc.types import DeviceChoice, Key, Particles, Summaries

PIECE = 2**23  # numbers of raw data held at a time


def train(
    key: Key,
    model: Model,
    *,
    max_simulations: int | None = None,
    table: Table | None = None,
    structure: Structure = None,
    batch_size: int | None = None,
    devices: DeviceChoice = None,
    progress: bool = True,
) -> Estimator:
    """Learn the posterior for all data sets at once. Needs optax.

    For a single data set `infer` is more accurate, since it spends its budget near that one.

    Args:
        max_simulations: New prior simulations. Default: 100,000, or none with a `table`.
        table: Prior simulations that are at hand.
        structure: As for `infer`. For a network of your own, make the model's summary with
            `summaries.learn`.
    """
    require("optax", "learn")
    seed = as_seed(key)
    budget = budget_of(max_simulations, table)
    model = for_table(model, seed.impl, table, None, simulates=budget > 0)
    problem = problem_of(model, seed.impl)
    layout, rng = problem.prior.described, seed.generator()
    if isinstance(structure, Unbound):
        raise TypeError("a saved estimator cannot hold a network's code; use summaries.learn")
    if mixed := [site.name for site in layout.sites if site.kind == "mixed"]:
        raise ValueError(
            f"the prior of {mixed[0]!r} has a point mass, which a learned density lacks; write it "
            "as a Bernoulli switch times a real parameter, or use infer"
        )
    reader = Reader(problem, structure)
    driver = Driver(problem, devices=devices, progress=progress, uses_density=False)
    driver.build_engine(
        1, batch_size and min(batch_size, max(budget, 1)), max(budget // 64, 1), total=budget
    )
    space, reading, parts = Unbounded(layout, problem.dtype), None, []
    with driver.session():
        for particles, summaries in _pieces(driver, seed, budget, table):
            count, u = len(summaries), space.to_u(rng, layout.to_z(particles))
            pool = Pool(u, summaries, np.arange(count) % 10 == 0, np.zeros(count))
            if reading is None:
                if count < 100:
                    raise SamplingError(f"almost all of the first simulations {FAILED}")
                reading = reader.choose(
                    rng, pool, functools.partial(driver.show, "reading the data")
                )
            parts.append(pool._replace(summaries=read_in_blocks(reading.views, summaries)))
        assert reading is not None
        pool = Pool(*map(np.concatenate, zip(*parts)))
        small, parts = len(pool.u) <= 30_000, []
        effort = Effort(
            steps=int(np.clip(len(pool.u) * 0.3, 2000, 100_000)),
            members=3 if small else 1,
            depth=2 if small else 3,
            batch=128 if small else 256,
            components=8 if small else 16,
        )
        examples = Examples(pool.summaries, pool.u, pool.held, np.ones(len(pool.u)))
        network = Conditional.fit(rng, examples, effort, functools.partial(driver.show, "training"))
        driver.show("training", 1)
    driver.report_invalid()

    held = pool.take(np.flatnonzero(pool.held)[:2000])
    ranks = ranks_among(rng, network.natural(with_rivals(rng, network, held, 127)[0]))
    check = self_check(Trial(ranks, np.ones(len(ranks))))
    for doubt in miscalibration(check):
        warn(f"the estimator is unreliable: {doubt}; raise max_simulations")
    rows = min(1500, 2**21 // pool.summaries.shape[1])
    cloud = Cloud.of(network.scaling(pool.summaries[~pool.held][:rows]))
    limit = 1.1 * float(np.quantile(cloud.isolation(network.scaling(held.summaries)), 0.999))
    given = (
        (0, 0)
        if table is None
        else (table.num_simulations, table.num_simulations - len(table.summaries))
    )
    counts = driver.spent + given[0], driver.invalid + given[1]
    template, columns = shapes.encode(problem.data_shape), frame_columns(table)
    alone = bool(template) and model.summary is None and layout.complete
    return Estimator(
        Learned(layout, reading, network, cloud, limit, template, *counts, check, alone, columns),
        model,
    )


def _pieces(
    driver: Driver, seed: Seed, budget: int, table: Table | None
) -> Iterator[tuple[Particles, Summaries]]:
    """The table and then valid new simulations, a part at a time."""
    problem, rng, size = driver.problem, seed.generator(1), driver.engine.batch_size
    if table is not None:
        order = rng.permutation(len(table.summaries))
        yield take(table.particles, order), table.summaries[order].astype(problem.dtype)
    piece = size * -(-int(np.clip(PIECE // problem.num_summaries, 1000, 20_000)) // size)
    for start in range(0, budget, piece):
        z = problem.prior.draw(rng, min(piece, budget - start))[0]
        summaries = driver.simulate_at(seed.stream(Purpose.GIVEN), start, z)
        valid = np.isfinite(summaries).all(axis=1)
        driver.show("simulating", driver.spent / budget)
        yield problem.prior.particles(z[valid]), summaries[valid]
