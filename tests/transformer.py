"""A small transformer that learns to predict the next of a noisy cycle of tokens."""

import flax.linen as nn
import jax
import numpy as np
import optax

TOKENS = 8


class Transformer(nn.Module):
    @nn.compact
    def __call__(self, tokens):
        x = nn.Embed(TOKENS, 16)(tokens)
        x += nn.MultiHeadAttention(4)(nn.LayerNorm()(x), mask=nn.make_causal_mask(tokens))
        x += nn.Dense(16)(nn.gelu(nn.Dense(32)(nn.LayerNorm()(x))))
        return nn.Dense(TOKENS)(x)


def batches(count, size=8):
    moves = np.random.default_rng(0).choice([1, 3], (count, size, 9), p=[0.9, 0.1])
    return moves.cumsum(-1) % TOKENS


def start():
    return jax.jit(Transformer().init)(jax.random.key(0), batches(1)[0])


def loss(params, tokens):
    logits = Transformer().apply(params, tokens[:, :-1])
    return optax.softmax_cross_entropy_with_integer_labels(logits, tokens[:, 1:]).mean()
