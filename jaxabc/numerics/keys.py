"""Random keys, and the counter-based bits behind the engine's own draws.

JAX compiles its Threefry as a loop on CPUs, which XLA cannot fuse. Written out, the same function
is several times faster, and it also runs on NumPy arrays, so the host compiles nothing to derive
a stream.
"""

import enum
import functools
import math
import numbers
from types import ModuleType
from typing import NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import erfinv
from jax.typing import ArrayLike

from jaxabc.types import A, Array

# Two 32-bit words, or two arrays of them.
Pair: TypeAlias = Array | tuple[ArrayLike, ArrayLike]
Numbers: TypeAlias = tuple[jax.Array, jax.Array]  # of simulations, as high and low words
# Under vmap these draw a whole batch from its first key, and so repeat their draws once that lane's
# loop has ended. They may seed a run, but each simulation then gets a Threefry key.
BATCH_KEYS = ("rbg", "unsafe_rbg")
STREAM_BLOCK = 32


def is_x64() -> bool:
    return jax.dtypes.canonicalize_dtype(float) == np.float64


def resolution() -> float:
    """The relative spacing of JAX's floats."""
    return float(np.finfo(jax.dtypes.canonicalize_dtype(float)).eps)


def threefry(k0: A, k1: A, a: A, b: A) -> tuple[A, A]:
    """Threefry-2x32 (Salmon et al. 2011): for each key, a bijection of the counter (a, b)."""
    schedule = (k0, k1, k0 ^ k1 ^ np.uint32(0x1BD11BDA))
    a, b = a + k0, b + k1
    for group in range(1, 6):
        for shift in (13, 15, 26, 6) if group % 2 else (17, 29, 16, 24):
            a = a + b
            b = ((b << np.uint32(shift)) | (b >> np.uint32(32 - shift))) ^ a
        a, b = a + schedule[group % 3], b + (schedule[(group + 1) % 3] + np.uint32(group))
    return a, b


def hash_words(key: Pair, counter: Pair, width: int) -> jax.Array:
    """`width` random words for each counter, on a new first axis. Keys and counters are pairs.

    Words 0 and 1 are the hash of the counter itself. Later pairs change the key. The long axis
    comes last because that is the one XLA vectorises.
    """
    (k0, k1), (a, b) = key, counter
    rank = max(map(jnp.ndim, (k0, k1, a, b)))
    row = jnp.arange(width, dtype=jnp.uint32).reshape(-1, *[1] * rank)
    even, odd = jitted_threefry(k0, k1 + (row >> 1), a, b)
    return jnp.where(row & 1, odd, even)


jitted_threefry = jax.jit(threefry)  # so that its hundred operations are traced once


def as_words(number: int) -> np.ndarray:
    """A 64-bit count as its high and low words. A fast run passes 2³² simulations in minutes."""
    return np.array(divmod(number, 2**32), np.uint32)


def counted(counter: Pair, amount: jax.Array) -> Numbers:
    """The two words of such a count, plus an amount."""
    high, low = map(jnp.asarray, counter)
    total = low + amount
    return high + (total < low), total


def ids_of(stream: Array, numbers: np.ndarray) -> np.ndarray:
    """(n, 4): the words from which the keys of those simulations of a stream are hashed."""
    ids = np.empty((len(numbers), 4), np.uint32)
    ids[:, :2], ids[:, 2], ids[:, 3] = stream[1], numbers >> 32, numbers
    return ids


def to_uniform(bits: jax.Array) -> jax.Array:
    """Random words as floats strictly between 0 and 1, symmetric about one half."""
    if is_x64():
        return (bits.astype(float) + 0.5) * 2.0**-32
    return ((bits >> 9).astype(float) + 0.5) * 2.0**-23


def to_normal(uniforms: jax.Array) -> jax.Array:
    return math.sqrt(2) * erfinv(2 * uniforms - 1)


def counted_words(stream: Array, count: int, part: int | jax.Array = 0) -> jax.Array:
    """(count, 2): the words of that many Threefry keys, from two words. Each `part` has its own."""
    counter = jnp.arange(count, dtype=jnp.uint32), jnp.asarray(part, jnp.uint32)
    return hash_words(stream, counter, 2).T


def key_of(words: Array) -> jax.Array:
    """The Threefry key of each pair of words (..., 2)."""
    return jax.random.wrap_key_data(jnp.asarray(words), impl="threefry2x32")


def random_words(rng: np.random.Generator, *shape: int) -> np.ndarray:
    """(*shape, 2): the words of that many Threefry keys."""
    return rng.integers(2**32, size=(*shape, 2), dtype=np.uint32)


class Purpose(enum.IntEnum):
    """Independent families of streams under one key. Checkpoints depend on these numbers."""

    GENERATION = 0
    PILOT = 1
    TABLE = 2
    CHAIN = 3
    HOST = 4
    GIVEN = 5


def _streams(xp: ModuleType, words: A, purpose: Purpose, indices: A) -> A:
    k0 = k1 = xp.zeros(2, xp.uint32)
    for start in range(0, len(words), 2):
        k0, k1 = threefry(k0, k1, words[start], words[start : start + 2][-1])
    role = xp.arange(2, dtype=xp.uint32) + np.uint32(2 * purpose)
    return xp.stack(threefry(k0, k1, role, indices.astype(xp.uint32)[:, None]), axis=2)


@functools.lru_cache(maxsize=1024)
def _stream_block(words: tuple[int, ...], purpose: Purpose, block: int) -> np.ndarray:
    """A block of streams at once, since NumPy takes as long for one as for many."""
    indices: np.ndarray = block * STREAM_BLOCK + np.arange(STREAM_BLOCK)
    own: np.ndarray = np.array(words, np.uint32)
    return _streams(np, own, purpose, indices)


class Seed(NamedTuple):
    """A key as plain words, with the name of its generator."""

    words: Array
    impl: str

    def stream(self, purpose: Purpose, index: int | jax.Array = 0) -> Array:
        """Two hash keys, one for proposals and one for the simulator, as a (2, 2) array."""
        if isinstance(self.words, jax.Array) or isinstance(index, jax.Array):
            words, indices = jnp.asarray(self.words), jnp.asarray(index).reshape(1)
            return _streams(jnp, words, purpose, indices)[0]
        block, place = divmod(int(index) % 2**32, STREAM_BLOCK)
        return _stream_block(tuple(self.words.tolist()), purpose, block)[place].copy()

    def generator(self, index: int = 0) -> np.random.Generator:
        return np.random.default_rng(self.stream(Purpose.HOST, index).ravel().tolist())

    def spawn(self, index: int) -> "Seed":
        """An independent seed with the same generator."""
        words = self.generator(index).integers(2**32, size=len(self.words), dtype=np.uint32)
        return Seed(words, self.impl)

    def child(self, index: int) -> jax.Array:
        """The same, as a key."""
        return jax.random.wrap_key_data(jnp.asarray(self.spawn(index).words), impl=self.impl)


def as_seed(key: object) -> Seed:
    """Accept a typed key, a legacy `PRNGKey` or an integer seed."""
    if isinstance(key, numbers.Integral) and not isinstance(key, bool):
        if not -(2**31) <= int(key) < 2**63:
            raise ValueError(f"an integer seed must lie between 0 and 2**63, not {key}")
        # Without x64, jax.random.key would drop the upper half of a large seed.
        high, low = divmod(int(key), 2**32)
        usual = jax.config.values["jax_default_prng_impl"] == "threefry2x32"
        if usual and not high and not jax.config.values.get("jax_random_seed_offset"):
            return Seed(np.array([0, low], np.uint32), "threefry2x32")  # nothing to compile
        key = jax.random.fold_in(jax.random.key(low), high) if high > 0 else jax.random.key(low)
    elif isinstance(key, Array) and key.dtype == np.uint32 and key.ndim == 1:
        key = jax.random.wrap_key_data(jnp.asarray(key))
    if not isinstance(key, jax.Array) or not jnp.issubdtype(key.dtype, jax.dtypes.prng_key):
        raise TypeError(f"key must be jax.random.key(seed) or an integer, not {type(key).__name__}")
    if key.shape != ():
        raise ValueError(f"key must be a single key, not an array of shape {key.shape}")
    words = jax.random.key_data(key)
    traced = isinstance(words, jax.core.Tracer)
    return Seed(words if traced else np.asarray(words), str(jax.random.key_impl(key)))


@functools.cache
def key_shape(impl: str = "threefry2x32") -> jax.ShapeDtypeStruct:
    return jax.eval_shape(lambda: jax.random.key(0, impl=impl))


@functools.cache
def key_width(impl: str) -> int:
    return jax.eval_shape(lambda: jax.random.key_data(jax.random.key(0, impl=impl))).shape[0]
