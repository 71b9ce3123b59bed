"""What is minimised: the paper's problems, and your own data, sampler or model."""

from clipax.problems.base import Problem
from clipax.problems.cifar import cifar10
from clipax.problems.data import from_data
from clipax.problems.network import from_flax
from clipax.problems.phase import phase_retrieval, phase_retrieval_loss
from clipax.problems.regression import absolute_loss, absolute_regression
from clipax.problems.sampler import from_sampler
from clipax.problems.scalar import exponential, quartic

__all__ = [
    "Problem",
    "absolute_loss",
    "absolute_regression",
    "cifar10",
    "exponential",
    "from_data",
    "from_flax",
    "from_sampler",
    "phase_retrieval",
    "phase_retrieval_loss",
    "quartic",
]
