"""The progress bar, and the warning that a run will be long."""

import logging
import time
from typing import Any

from rich import progress

# A warning is logged if more time than this remains, since the user may want to stop the run.
_LONG_RUN_SECONDS = 600
# The estimate of the remaining time is trusted once the run has been timed for this long.
_MIN_TIMING_SECONDS = 5

_logger = logging.getLogger("pymc_gof")


class _RateEstimator:
    """Estimates the duration of one unit of work.

    The first task may include a compilation, so it counts only until a second one has finished.
    """

    def __init__(self) -> None:
        self._start_time, self._timed_unit_count = time.monotonic(), 0
        self._is_warmed_up = False
        self.seconds_per_unit = self.timed_seconds = 0.0

    def record_units(self, unit_count: int) -> None:
        """Update the estimate with a task of `unit_count` units that has just finished."""
        now = time.monotonic()
        if self._is_warmed_up:
            self._timed_unit_count += unit_count
            self.timed_seconds = now - self._start_time
            self.seconds_per_unit = self.timed_seconds / self._timed_unit_count
        else:
            self.seconds_per_unit = (now - self._start_time) / unit_count
            self._start_time, self._is_warmed_up = now, True


class ProgressBar:
    """Shows the phase of a run, and the remaining time as soon as any task has finished.

    Parameters
    ----------
    label : str
        Name of the first phase.
    show : bool
        Whether to display the bar.
    advice : str
        If not empty, it is logged once when the remaining time is long, even if `show` is False.
    """

    def __init__(self, label: str, show: bool, advice: str = "") -> None:
        self._advice, self._progress = advice, None
        self._completed_count = self._total_count = 0
        self._rate_estimator = _RateEstimator()
        if show:
            self._progress = progress.Progress(
                progress.TextColumn("{task.description}", markup=False),
                progress.BarColumn(),
                progress.MofNCompleteColumn(),
                progress.TimeElapsedColumn(),
                progress.TextColumn("{task.fields[left]}"),
            )
            self._task_id = self._progress.add_task(label, total=None, left="")
            self._progress.start()

    def set_advice(self, advice: str) -> None:
        """Set the `advice` for a long run, unless one is set already."""
        self._advice = self._advice or advice

    def begin_phase(self, phase: str) -> None:
        """Label the bar with `phase`, and reset the estimate of the rate."""
        self._rate_estimator = _RateEstimator()
        if self._progress:
            self._progress.update(self._task_id, description=phase)

    def update_counts(self, added: int = 0, completed: int = 0) -> None:
        """Count `added` further units of work, and `completed` finished ones."""
        self._total_count += added
        self._completed_count += completed
        fields: dict[str, Any] = {"total": self._total_count, "completed": self._completed_count}
        if completed:
            self._rate_estimator.record_units(completed)
            seconds = (
                max(self._total_count - self._completed_count, 0)
                * self._rate_estimator.seconds_per_unit
            )
            fields["left"] = f"{_format_duration(seconds)} left" if seconds else ""
            if (
                self._advice
                and seconds > _LONG_RUN_SECONDS
                and self._rate_estimator.timed_seconds > _MIN_TIMING_SECONDS
            ):
                _logger.warning(
                    "This run will take about %s more. %s", _format_duration(seconds), self._advice
                )
                self._advice = ""
        if self._progress:
            self._progress.update(self._task_id, **fields)

    def close(self, finished: bool) -> None:
        """Stop the display. If the run has `finished`, even early, show the bar as complete."""
        if self._progress:
            if finished:
                self._progress.update(self._task_id, total=self._completed_count, left="")
            self._progress.stop()


def _format_duration(seconds: float) -> str:
    return f"{seconds // 3600:.0f}:{seconds // 60 % 60:02.0f}:{seconds % 60 // 1:02.0f}"
