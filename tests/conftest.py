import gc
import os
from importlib.metadata import version
from pathlib import Path

os.environ.setdefault("MPLBACKEND", "agg")
# Compiling is most of the suite's time, and each of these takes a quarter or more off it.
FLAGS = [
    "--xla_backend_optimization_level=1",
    "--xla_backend_extra_options=xla_cpu_disable_loop_unrolling",
]
if tuple(map(int, version("jaxlib").split(".")[:2])) <= (0, 10):  # a later XLA aborts on these
    FLAGS += ["--xla_cpu_use_fusion_emitters=false", "--xla_cpu_parallel_codegen_split_count=1"]
os.environ.setdefault("XLA_FLAGS", " ".join(FLAGS))
# The workers fill the cores already, and idle threads of NumPy's would spin against them.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
# Otherwise each subprocess may compile the source of JAX and SciPy again.
os.environ.pop("PYTHONDONTWRITEBYTECODE", None)
gc.set_threshold(50_000)  # tracing makes many objects, and few of them are in cycles

import jax
import jax.experimental
import pytest
from hypothesis import settings

if not hasattr(jax, "enable_x64"):  # JAX 0.7
    jax.enable_x64 = jax.experimental.enable_x64

MAPS = Path("/proc/self/maps")
settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=60, database=None)
settings.load_profile("seeded")


@pytest.hookimpl(tryfirst=True)
def pytest_runtest_setup(item):
    """Unoptimised programs compile eight times as fast, and run seven times as slowly."""
    runs_long = any(map(item.get_closest_marker, ("slow", "optimised")))
    jax.config.update("jax_disable_most_optimizations", not runs_long)


@pytest.fixture
def x64():
    with jax.enable_x64():
        yield


@pytest.fixture(autouse=True)
def release_compiled_programs():
    """Tests share their programs, until those near Linux's limit of 65,530 memory maps."""
    yield
    if MAPS.exists() and MAPS.read_bytes().count(b"\n") > 40_000:
        jax.clear_caches()
        gc.collect()


@pytest.fixture(autouse=True, scope="session")
def share_compilations(tmp_path_factory):
    """Many tests build equal programs, and compiling is most of the suite's time."""
    if "JAX_COMPILATION_CACHE_DIR" not in os.environ:
        jax.config.update("jax_compilation_cache_dir", str(tmp_path_factory.mktemp("cache")))
        jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.05)


@pytest.fixture
def compilations():
    names = []

    def listen(event, duration, **details):
        if event.endswith("backend_compile_duration"):
            names.append(details.get("fun_name"))

    jax.monitoring.register_event_duration_secs_listener(listen)
    yield names
    getattr(jax.monitoring, "unregister_event_duration_listener", id)(listen)  # not in JAX 0.7
