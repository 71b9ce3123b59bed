"""Keeping an iterate drawn at random, and the mean of the iterates."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import optax
from chex import ArrayTree

from clipax.engine.step.samples import Feed
from clipax.problems.own import as_float


class Sampled(NamedTuple):
    """The iterate that leads the draw so far."""

    params: ArrayTree
    step: jax.Array
    arrival: jax.Array


def start_sampled(params: ArrayTree) -> Sampled:
    return Sampled(params, jnp.zeros((), jnp.int32), jnp.full((), jnp.inf, jnp.float32))


def offer(leader: Sampled, params: ArrayTree, feed: Feed) -> Sampled:
    assert feed.arrival is not None
    entrant = Sampled(params, feed.number, feed.arrival)
    return optax.tree.where(entrant.arrival < leader.arrival, entrant, leader)


class Average(NamedTuple):
    """With Kahan's compensation: a late iterate moves the mean by less than its last digit."""

    mean: ArrayTree
    lost: ArrayTree


def start_average(params: ArrayTree) -> Average:
    mean = jax.tree.map(as_float, params)
    return Average(mean, jax.tree.map(jnp.zeros_like, mean))


def include(average: Average, params: ArrayTree, feed: Feed) -> Average:
    def one(x: jax.Array, mean: jax.Array, lost: jax.Array) -> Average:
        x = x.astype(mean.dtype)
        mean = jnp.where(feed.number == 1, x, mean)
        change = (x - mean) / feed.number.astype(mean.dtype) + lost
        return Average(mean + change, change - ((mean + change) - mean))

    pairs = jax.tree.map(one, params, *average)
    return jax.tree.transpose(jax.tree.structure(params), jax.tree.structure(Average(0, 0)), pairs)
