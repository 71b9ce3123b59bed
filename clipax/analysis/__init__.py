"""Results to numbers: summaries, comparisons, stationarity and the paper's bounds."""

from clipax.analysis.bounds import (
    MinibatchBound,
    minibatch_bound,
    polynomial_bound,
    stability_bound,
    stationarity_bound,
)
from clipax.analysis.conclusions import best, compare, robust_range
from clipax.analysis.metrics import clipped_share, stationarity
from clipax.analysis.moreau import MoreauGradient, moreau_gradient_norm, weak_convexity
from clipax.analysis.summaries import epochs_to_accuracy, iterations_to_accuracy, summarize, table

__all__ = [
    "MinibatchBound",
    "MoreauGradient",
    "best",
    "clipped_share",
    "compare",
    "epochs_to_accuracy",
    "iterations_to_accuracy",
    "minibatch_bound",
    "moreau_gradient_norm",
    "polynomial_bound",
    "robust_range",
    "stability_bound",
    "stationarity",
    "stationarity_bound",
    "summarize",
    "table",
    "weak_convexity",
]
