"""Arrays that a loss closes over count, where JAX makes literals of them."""

import tempfile

import jax
import jax.numpy as jnp
import numpy as np
import optax

import clipax


def sweep(outer, inner, **options):
    def loss(x, example):
        return jnp.sum(outer * x) + jax.jit(lambda x: jnp.sum(inner * x))(x)

    problem = clipax.problems.from_data(loss, np.zeros(4), np.ones(2000))
    return clipax.sweep(problem, optax.sgd(0.0), seeds=2, epochs=1, progress=False, **options)


ones = jnp.ones(2000)
other = ones.at[1000].set(2)
with tempfile.TemporaryDirectory() as folder:
    assert (sweep(ones, ones, checkpoint=folder)["loss"] == 4000).all()
    for arrays in ((other, ones), (ones, other)):
        assert (sweep(*arrays)["loss"] == 4001).all()
        try:
            sweep(*arrays, checkpoint=folder)
        except ValueError as error:
            assert "its loss is another function" in str(error)  # noqa: PT017
        else:
            raise AssertionError("the checkpoint took other values")
print("checked")
