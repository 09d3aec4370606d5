"""What the kernels share: working on some items of a padded array, in batches of a fixed width."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp

# With XLA's older code generator, the searches compile in 0.6 of the time on a CPU. An option that XLA no longer knows
# is an error, so it is given only to the releases that are known to have it.
QUICK_COMPILATION = {"xla_cpu_use_fusion_emitters": False} if jax.__version_info__ <= (0, 10, 2) else {}


def first_marked(marked: jax.Array, count: int) -> jax.Array:
    """The numbers of the first ``count`` items that are ``marked``, and then the number past the last item."""
    return jnp.searchsorted(jnp.cumsum(marked), jnp.arange(1, count + 1))


def map_marked(function: Callable[[jax.Array], Any], marked: jax.Array, width: int) -> Any:
    """The ``function`` of the number of each item that is ``marked``, ``width`` at a time. The others get zeros."""
    count = len(marked)
    batches = first_marked(marked, -(-count // width) * width).reshape(-1, width)
    # This is traced once, for the shapes and for the loop.
    of_batch = jax.jit(jax.vmap(function))

    def compute(batch: int, results: Any) -> Any:
        which = batches[batch]
        found = of_batch(jnp.minimum(which, count - 1))
        return jax.tree.map(lambda array, rows: array.at[which].set(rows, mode="drop"), results, found)

    zeros = jax.tree.map(lambda rows: jnp.zeros((count, *rows.shape[1:])), of_batch.eval_shape(batches[0]))
    return jax.lax.fori_loop(0, -(-marked.sum() // width), compute, zeros)
