"""ResNet-18 for 32×32 images. This is the only module that imports Flax."""

import functools

import flax.linen as nn
import jax

# Variance 1 / (3·fan_in), the default of PyTorch, with which the paper's networks were trained.
_INIT = nn.initializers.variance_scaling(1 / 3, "fan_in", "uniform")


class ResNet18(nn.Module):
    """He et al. (2016), with a 3×3 first convolution and no pooling after it."""

    width: int = 64
    classes: int = 10

    @nn.compact
    def __call__(self, x: jax.Array, train: bool) -> jax.Array:
        norm = functools.partial(nn.BatchNorm, use_running_average=not train, momentum=0.9)

        def layer(x: jax.Array, features: int, size: int, stride: int) -> jax.Array:
            convolution = nn.Conv(
                features, (size, size), stride, size // 2, use_bias=False, kernel_init=_INIT
            )
            return norm()(convolution(x))

        x = nn.relu(layer(x, self.width, 3, 1))
        for stage in range(4):
            features = self.width * 2**stage
            for stride in (2 if stage else 1, 1):
                residual = layer(nn.relu(layer(x, features, 3, stride)), features, 3, 1)
                x = nn.relu(residual + (x if stride == 1 else layer(x, features, 1, stride)))
        return nn.Dense(self.classes, kernel_init=_INIT)(x.mean(axis=(1, 2)))
