"""Stored pickles name `RunResult` by this path."""

from clipax.engine.run import RunResult

__all__ = ["RunResult"]
