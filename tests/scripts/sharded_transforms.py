"""Sharded parameters give the one-device result, and the state keeps its sharding."""

import jax
import numpy as np

import clipax

jax.config.update("jax_num_cpu_devices", 4)
rng = np.random.default_rng(0)
plain = {"w": rng.normal(size=(4, 8)).astype("float32"), "b": np.ones(8, "float32")}

for kind in (jax.sharding.AxisType.Auto, jax.sharding.AxisType.Explicit):
    mesh = jax.make_mesh((4,), ("x",), axis_types=(kind,))
    for max_norm in (1.0, clipax.thresholds.quantile(0.5, 4), clipax.thresholds.zscore(warmup=1)):
        optimizer = clipax.clipped_heavy_ball(0.1, max_norm, skip_nonfinite=True)
        update = jax.jit(optimizer.update)
        gradients = [jax.tree.map(lambda x, s=s: s * x, plain) for s in (1.0, 1e30, 2.0)]
        state, expected = optimizer.init(plain), []
        for gradient in gradients:
            out, state = update(gradient, state)
            expected.append(out)

        with jax.set_mesh(mesh):
            specs = {"w": jax.P(None, "x"), "b": jax.P("x")}
            first = state = optimizer.init(jax.device_put(plain, specs))
            for gradient, want in zip(gradients, expected, strict=True):
                out, state = update(jax.device_put(gradient, specs), state)
                assert jax.tree.map(jax.typeof, state) == jax.tree.map(jax.typeof, first)
                for name, spec in specs.items():
                    np.testing.assert_allclose(out[name], want[name], 1e-5)
                    assert out[name].sharding.spec == state[0].direction[name].sharding.spec == spec
print("checked")
