"""Linear recurrences along the last axis, in a logarithmic number of passes."""

import jax
import jax.numpy as jnp


def _shifted(x: jax.Array, steps: int) -> jax.Array:
    widths = [(0, 0, 0)] * (x.ndim - 1) + [(steps, -steps, 0)]
    return jax.lax.pad(x, jnp.zeros((), x.dtype), widths)


def _by_doubling(decays: jax.Array, inputs: jax.Array, backward: bool) -> jax.Array:
    """Each pass doubles the span that a sum covers (Hillis and Steele 1986)."""
    size = inputs.shape[-1]
    margin = 2 ** (passes := (size - 1).bit_length()) // 2

    widths = [(0, 0)] * (inputs.ndim - 1) + [(0, margin) if backward else (margin, 0)]

    def double(
        state: tuple[jax.Array, jax.Array], steps: jax.Array
    ) -> tuple[tuple[jax.Array, jax.Array], None]:
        start = steps if backward else margin - steps
        far = [jax.lax.dynamic_slice_in_dim(jnp.pad(x, widths), start, size, -1) for x in state]
        return (state[0] * far[0], state[1] + state[0] * far[1]), None

    return jax.lax.scan(double, (decays, inputs), 2 ** jnp.arange(passes))[0][1]


def running(decays: jax.Array, inputs: jax.Array) -> jax.Array:
    """s[t] = decays[t] s[t - 1] + inputs[t], from zero. Its derivatives are recurrences too."""
    return jax.lax.custom_linear_solve(
        lambda s: s - decays * _shifted(s, 1),
        inputs,
        lambda _, x: _by_doubling(decays, x, False),
        lambda _, x: _by_doubling(_shifted(decays, -1), x, True),
    )
