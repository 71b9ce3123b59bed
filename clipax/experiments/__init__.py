"""The experiments of the paper. Each has `run`, and `figures` and `table` of its results."""
