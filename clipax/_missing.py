"""Telling the NaN of a run that failed from the NaN of a point that was never run.

A NaN has spare bits, which selection, conversion and arithmetic preserve. A sweep sets one in each
NaN that a run produced. The gaps that it or xarray's outer join leaves hold the ordinary NaN.
"""

import numpy as np

_FAILED = np.uint32(0x7FE00000).view(np.float32)


def mark_failed(values: np.ndarray, where: np.ndarray | bool = True) -> None:
    """Marks the NaNs of a float array in place."""
    values[np.isnan(values) & where] = _FAILED


def is_absent(values: np.ndarray) -> np.ndarray:
    """Where an array holds an ordinary NaN."""
    values = np.asarray(values, np.float64)
    return np.isnan(values) & (values.view(np.uint64) & np.uint64(1 << 50) == 0)
