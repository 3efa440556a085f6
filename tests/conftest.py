import os

os.environ.setdefault("MPLBACKEND", "agg")

import jax
import pytest
from hypothesis import settings

settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=60, database=None)
settings.load_profile("seeded")


@pytest.fixture
def x64():
    with jax.enable_x64():
        yield


@pytest.fixture(autouse=True, scope="module")
def release_compiled_programs():
    yield
    jax.clear_caches()


@pytest.fixture(autouse=True, scope="session")
def share_compilations(tmp_path_factory):
    """Many tests build equal programs, and compiling is most of the suite's time."""
    if "JAX_COMPILATION_CACHE_DIR" not in os.environ:
        jax.config.update("jax_compilation_cache_dir", str(tmp_path_factory.mktemp("cache")))
        jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.05)
