"""`vmap_last` against `jax.vmap`."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

from clipax.engine.backends.cpu.lanes import vmap_last

FUNCTIONS = {
    "elementwise": lambda x, m, s: jnp.where(x > 0, jnp.exp(x) * s, jnp.clip(x, -1, s[0]) ** 3),
    "inner": lambda x, m, s: (x @ s, s @ x, x @ x, x[:3] @ s[:3], x[:8] @ s[:8]),
    "outer": lambda x, m, s: [
        lax.dot_general(*p, (((), ()),) * 2) for p in ((x, s), (s, m), (x[0], s))
    ],
    "matrix": lambda x, m, s: (m @ x, m @ s, m @ m.T),
    "sums": lambda x, m, s: (
        jnp.sum(m * m),
        m.sum(0),
        jnp.sum(m * s[None]),
        jnp.sum(x**2),
        m.max(1),
    ),
    "shapes": lambda x, m, s: (m.T.reshape(-1), m[None].squeeze(0), jnp.append(x, s), m[:0].sum()),
    "indexing": lambda x, m, s: (s[jnp.argmax(x)], jnp.sort(x), m.at[1].add(s), jnp.cumsum(x)),
    "custom_jvp": lambda x, m, s: jax.grad(lambda x: jax.nn.relu(x) @ jax.nn.softmax(x * s))(x),
    "reduce": lambda x, m, s: [
        lax.reduce(pair, (-9.0, 0.0), lambda a, b: (jnp.maximum(a[0], b[0]), a[1] + b[1]), (0,))
        for pair in ((x, s), (x[:0], x[:0]))
    ],
    "while": lambda x, m, s: lax.while_loop(
        lambda c: c[0] < 9, lambda c: (2 * c[0] + 1, c[1] + x), (abs(x[0]), s)
    ),
    "cond": lambda x, m, s: lax.cond(x[0] > 0, lambda: x, lambda: s),
    "platform": lambda x, m, s: lax.platform_dependent(cpu=lambda: x + s, default=lambda: x),
    "division": lambda x, m, s: (s / x[0], x / s[0], x / (0 * x[0])),
    "powers": lambda x, m, s: [
        base ** (jnp.argmax(x) - 2) for base in (x[0], 0 * x[0], 0.999, -jnp.sign(x), jnp.inf)
    ],
    "unmapped": lambda x, m, s: (s * 2, 1.0),
    "dtypes": lambda x, m, s: (
        jnp.sum(x > 0),
        jnp.sum(abs(x + 1j * s) ** 2),
        x.astype("bfloat16") * 2,
    ),
}


@pytest.mark.parametrize("name", FUNCTIONS)
def test_it_matches_vmap(name):
    rng = np.random.default_rng(0)
    x, m, s = (jnp.float32(rng.normal(size=shape)) for shape in [(11, 6), (3, 11, 6), (11,)])

    def function(mapped, shared):
        return FUNCTIONS[name](*mapped, shared)

    got = jax.jit(lambda: vmap_last(function, (x, m), s))()
    expected = jax.jit(jax.vmap(function, (-1, None), -1))((x, m), s)
    for ours, theirs in zip(jax.tree.leaves(got), jax.tree.leaves(expected), strict=True):
        assert (ours.shape, ours.dtype) == (theirs.shape, theirs.dtype)
        np.testing.assert_allclose(np.float32(ours), np.float32(theirs), 1e-5, 1e-5)


def test_dividing_by_the_largest_numbers():
    x = np.float32([[3e38, 1e38], [1e37, -2e38]])
    np.testing.assert_allclose(vmap_last(lambda x, _: x / x[0], x, ()), np.float64(x) / x[0], 1e-6)
