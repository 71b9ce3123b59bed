"""JAX's default random bits, computed in one pass.

On a CPU, JAX runs the Threefry cipher as a loop that reads and writes whole arrays in each of its
turns. Written out, it is one vectorised kernel with the same bits. See Salmon et al. (2011),
Parallel Random Numbers: As Easy as 1, 2, 3.
"""

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.extend import core

from clipax import _jaxprs

_ROTATIONS = (13, 15, 26, 6), (17, 29, 16, 24)
_PARITY = np.uint32(0x1BD11BDA)


@jax.jit
def _encrypt(
    first: jax.Array, second: jax.Array, counter: jax.Array
) -> tuple[jax.Array, jax.Array]:
    """Threefry-2x32, with 20 rounds, of the block (0, counter). All three have one shape."""
    keys = first, second, first ^ second ^ _PARITY
    x, y = first, counter + second
    for turn in range(1, 6):
        for bits in _ROTATIONS[(turn - 1) % 2]:
            x = lax.add(x, y)
            left, right = (
                lax.shift_left(y, np.uint32(bits)),
                lax.shift_right_logical(y, np.uint32(32 - bits)),
            )
            y = lax.bitwise_xor(x, lax.bitwise_or(left, right))
        x, y = x + keys[turn % 3], y + keys[(turn + 1) % 3] + np.uint32(turn)
    return x, y


def _matches(eqn: core.JaxprEqn, *names: str) -> bool:
    if eqn.primitive.name not in names:
        return False
    key, out = _jaxprs.types([eqn.invars[0], eqn.outvars[0]])
    usual = str(key.dtype) == "key<fry>" and jax.threefry_partitionable.value
    return usual and eqn.params.get("bit_width", 32) == 32 and out.size < 2**31


def _replace(eqn: core.JaxprEqn, arrays: list[Any]) -> list[jax.Array]:
    key, (out,) = arrays[0], _jaxprs.types(eqn.outvars)
    shape = eqn.params.get("shape", ())
    words = jax.random.key_data(key).reshape(*key.shape, *[1] * len(shape), 2)
    counter = arrays[1] if arrays[1:] else lax.iota(np.uint32, math.prod(shape)).reshape(shape)
    x, y = _encrypt(
        *(jnp.broadcast_to(x, out.shape) for x in (words[..., 0], words[..., 1], counter))
    )
    if eqn.primitive.name == "random_bits":
        return [x ^ y]
    return [jax.random.wrap_key_data(jnp.stack([x, y], -1), dtype=key.dtype)]


BITS = _jaxprs.Rule(lambda eqn: _matches(eqn, "random_bits"), _replace)
# Only for code that derives few keys, since XLA may work a chain of them out again for each use.
BITS_AND_KEYS = _jaxprs.Rule(
    lambda eqn: _matches(eqn, "random_bits", "random_fold_in", "random_split"), _replace
)
