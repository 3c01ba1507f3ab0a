"""Progress of one round of tasks: a bar for people, plain lines for batch logs."""

import sys
import time
import warnings
from typing import Any

from numba.core.event import Event, Listener
from tqdm import tqdm

_QUIET_SECONDS = 3.0
_SECONDS_BETWEEN_LINES = 15.0
_COMPILING = "distcde: compiling for this machine; later runs will start sooner."


def _in_notebook() -> bool:
    ipython = sys.modules.get("IPython")
    return ipython is not None and hasattr(ipython.get_ipython(), "kernel")


def _is_terminal() -> bool:
    return sys.stderr is not None and sys.stderr.isatty()


def _open_bar(stage: str, total: int, done: int, delay: float) -> Any:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # Without ipywidgets tqdm warns, then draws text.
        from tqdm.auto import tqdm as bar
    return bar(desc=stage, total=total, initial=done, unit="task", delay=delay, leave=False)


class Progress:
    """`show=None` stays silent until the round has run for a few seconds."""

    def __init__(self, stage: str, total: int, restored: int, show: bool | None) -> None:
        self._stage = stage
        self._total = total
        self._restored = restored
        self._done = restored
        self._started = time.monotonic()
        delay = 0.0 if show else _QUIET_SECONDS
        interactive = _in_notebook() or _is_terminal()
        self._bar = _open_bar(stage, total, restored, delay) if interactive and show is not False else None
        self._next_line = float("inf") if interactive or show is False else self._started + delay
        self._spoke = False
        if restored and show is not False:
            self._say(f"{restored}/{total} tasks restored from the checkpoint")

    def advance(self) -> None:
        self._done += 1
        if self._bar is not None:
            self._bar.update()
        now = time.monotonic()
        elapsed = now - self._started
        counts = f"{self._done}/{self._total} tasks"
        if self._done == self._total:
            if self._spoke or now >= self._next_line:
                self._say(f"{counts} in {tqdm.format_interval(elapsed)}")
        elif now >= self._next_line:
            left = elapsed * (self._total - self._done) / (self._done - self._restored)
            self._say(f"{counts}, about {tqdm.format_interval(left)} left")
            self._next_line = now + _SECONDS_BETWEEN_LINES
            self._spoke = True

    def close(self) -> None:
        if self._bar is not None:
            self._bar.close()

    def _say(self, text: str) -> None:
        print(f"distcde: {self._stage}: {text}", file=sys.stderr, flush=True)


class CompileNotice(Listener):
    """Says once in each process why a call is slow to start."""

    said = False

    def on_start(self, event: Event) -> None:
        if not CompileNotice.said and event.data["dispatcher"].py_func.__module__.startswith("distcde."):
            CompileNotice.said = True
            print(_COMPILING, file=sys.stderr, flush=True)

    def on_end(self, event: Event) -> None:
        pass
