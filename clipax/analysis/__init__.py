"""Results to numbers: summaries, stationarity and the paper's bounds."""

from clipax.analysis.bounds import (
    MinibatchBound,
    minibatch_bound,
    polynomial_bound,
    stability_bound,
    stationarity_bound,
)
from clipax.analysis.metrics import clipped_share, stationarity
from clipax.analysis.moreau import MoreauGradient, moreau_gradient_norm, weak_convexity
from clipax.analysis.summaries import best, epochs_to_accuracy, summarize

__all__ = [
    "MinibatchBound",
    "MoreauGradient",
    "best",
    "clipped_share",
    "epochs_to_accuracy",
    "minibatch_bound",
    "moreau_gradient_norm",
    "polynomial_bound",
    "stability_bound",
    "stationarity",
    "stationarity_bound",
    "summarize",
    "weak_convexity",
]
