"""The progress bar."""

import sys
import time
import warnings

from tqdm import TqdmWarning

from clipax.engine.spec.length import Length

with warnings.catch_warnings():
    # In a notebook without ipywidgets tqdm falls back to text, which is no cause for a warning.
    warnings.simplefilter("ignore", TqdmWarning)
    from tqdm.auto import tqdm

_FORMAT = "{l_bar}{bar}| {n:.10g}/{total} {unit}s [{elapsed}<{remaining}{postfix}]"


class Progress:
    """Counts epochs or iterations, averaged over the runs, since tiles finish one by one."""

    def __init__(self, show: bool, runs: int, length: Length) -> None:
        # A program without a console, as under pythonw, has no stream to write to.
        self._show = show and sys.stderr is not None
        self._began, self._estimated = time.monotonic(), False
        if self._show:
            name = f"{runs:,} run{'s' * (runs > 1)}"
            self._bar = tqdm(
                desc=name, total=length.total, unit=length.unit, bar_format=_FORMAT, smoothing=0
            )

    def compiling(self, index: int, count: int) -> None:
        """A network takes a minute to compile for each optimizer, which would look like a hang."""
        if self._show:
            self._bar.set_postfix_str("compiling" + f" {index + 1} of {count}" * (count > 1))

    def start(self, done: float) -> None:
        """Restarts the clock. `done` is the share of the work that a checkpoint already holds."""
        self._began = time.monotonic()
        if self._show:
            self._bar.set_postfix_str("", refresh=False)
            self._bar.reset()
            self._bar.initial = round(done * self._bar.total, 2)
            self.update(done)

    def update(self, done: float) -> None:
        if not self._show:
            return
        count = int(done * self._bar.total * 100) / 100
        if count != self._bar.n:
            self._bar.n = count
            self._bar.refresh()

    def estimate(self, seconds: float | None) -> None:
        """Says once how long a long sweep will take, on a line that a log keeps."""
        if self._show and not self._estimated and seconds and time.monotonic() - self._began > 5:
            self._estimated = True
            if seconds > 20:
                left = tqdm.format_interval(seconds)
                self._bar.write(f"Estimated time to go: {left}", file=sys.stderr)

    def close(self) -> None:
        if self._show:
            self._bar.close()
