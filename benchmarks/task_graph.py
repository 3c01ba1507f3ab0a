"""Where a job's wall time went, and what more workers would make of the same tasks."""

import heapq
import time
from contextlib import contextmanager
from dataclasses import dataclass, field
from unittest.mock import patch

import numpy as np
from distributed import get_task_stream

from distcde.engine.cluster_backend import ClusterBackend

SECONDS_TO_SCHEDULE = 0.002


def shortest_schedule(durations, workers):
    """Longest first, each to the worker that is free soonest."""
    ends = [0.0] * workers
    for duration in sorted(durations, reverse=True):
        heapq.heapreplace(ends, ends[0] + duration)
    return max(ends)


@dataclass
class Timeline:
    """Rounds as (stage, start, stop), and tasks as (start, stop). The client works between rounds."""

    start: float
    stop: float = 0.0
    rounds: list = field(default_factory=list)
    tasks: list = field(default_factory=list)

    @property
    def seconds(self):
        return self.stop - self.start

    def by_round(self):
        spans = np.array(self.tasks)
        for stage, start, stop in self.rounds:
            yield (
                stage,
                stop - start,
                spans[(start < spans[:, 1]) & (spans[:, 1] <= stop + 0.01)].clip(start, stop),
            )

    def longest_wait(self):
        """The round in which a single task ran alone for longest, and that time."""

        def alone(spans):
            moments = np.sort(spans.ravel())
            middles = (moments[1:] + moments[:-1]) / 2
            running = [np.searchsorted(np.sort(each), middles) for each in spans.T]
            lengths = np.diff(moments) * (running[0] - running[1] == 1)
            return max(
                (lengths[(start <= middles) & (middles <= stop)].sum() for start, stop in spans), default=0
            )

        return max((alone(spans), stage) for stage, _, spans in self.by_round())[::-1]

    def client_spells(self):
        edges = [self.start, *(each for _, *span in self.rounds for each in span), self.stop]
        return np.diff(edges)[::2]

    def projected(self, workers, measured_on):
        """Wall time, if the client's work and what each round lost to transfers stayed as they are."""
        total = self.client_spells().sum()
        for _, seconds, spans in self.by_round():
            durations = np.diff(spans).ravel()
            lost = max(seconds - shortest_schedule(durations, measured_on), 0)
            total += max(shortest_schedule(durations, workers), SECONDS_TO_SCHEDULE * len(durations)) + lost
        return total


@contextmanager
def recorded(client):
    line, run = Timeline(time.time()), ClusterBackend.run

    def timed(backend, stage, *arguments, **options):
        start = time.time()
        run(backend, stage, *arguments, **options)
        line.rounds.append((stage, start, time.time()))

    with get_task_stream(client) as stream, patch.object(ClusterBackend, "run", timed):
        yield line
        line.stop = time.time()
    spans = (span for task in stream.data for span in task["startstops"] if span["action"] == "compute")
    line.tasks = [(span["start"], span["stop"]) for span in spans]
