"""Which tasks of a map to send next, and in what bundles. Bookkeeping only: no Dask, no clock.

A Dask task costs the driver and scheduler 2 to 10 ms, which is much beside a tile of 20 ms. So short tasks
travel in bundles, and a worker hands back the rest of a bundle that turns out slow.
"""

import itertools
from collections import deque
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Generic, TypeVar

from rbfpipe.retries import RETRY_PAUSES

T = TypeVar("T")

# A bundle's intended run time: long beside Dask's overhead, short for a progress bar or a lost worker.
BUNDLE_SECONDS = 0.3
LARGEST_BUNDLE = 16
# Bundles in flight for each thread. More are sent when half are back, so each thread has one waiting.
BUNDLES_PER_SLOT = 4
# An adaptive cluster grows only while each thread has over 5 s of work in sight. This shows it 10 to 20 s.
BUNDLES_PER_REMOTE_SLOT = 64


@dataclass(frozen=True)
class Bundle(Generic[T]):
    """Tasks that one thread runs in turn. A task that has failed, or is a suspect, travels alone."""

    tasks: list[T]
    failures: int = 0
    suspect: bool = False


class Backlog(Generic[T]):
    """The unfinished tasks of a map, drawn from `tasks` only a little ahead of need."""

    def __init__(self, tasks: Iterable[T], bundles_per_slot: int = BUNDLES_PER_SLOT) -> None:
        self.in_flight = 0  # bundles, including those that pause before another attempt
        self._source, self._bundles_per_slot = iter(tasks), bundles_per_slot
        self._waiting: deque[T] = deque()
        self._retries: list[tuple[float, Bundle[T]]] = []  # each with the time when it is due
        self._suspects: deque[T] = deque()
        self._on_trial = False
        self._task_seconds = BUNDLE_SECONDS

    def take(self, slots: int, now: float) -> list[Bundle[T]]:
        """The bundles to send now to a cluster of `slots` threads."""
        bundles = [bundle for due, bundle in self._retries if due <= now]
        self._retries = [(due, bundle) for due, bundle in self._retries if due > now]
        self._on_trial &= self.in_flight > 0
        if self._suspects and not self.in_flight:
            self._on_trial = True
            self.in_flight = 1
            return [Bundle([self._suspects.popleft()], suspect=True)]
        window = self._bundles_per_slot * slots
        if not self._suspects and not self._on_trial and self.in_flight <= window // 2:
            while self.in_flight < window and (tasks := self._draw(slots)):
                bundles.append(Bundle(tasks))
                self.in_flight += 1
        return bundles

    def ran(self, bundle: Bundle[T], count: int, seconds: float) -> None:
        """The first `count` tasks of `bundle` ran in `seconds`; the others are still to do."""
        self.in_flight -= 1
        self._waiting.extendleft(reversed(bundle.tasks[count:]))
        self._task_seconds = seconds / count

    def retry(self, bundle: Bundle[T], task: T, now: float) -> bool:
        """Have a failed task of `bundle` run again. False if it has had all its attempts."""
        if bundle.failures == len(RETRY_PAUSES):
            return False
        again = Bundle([task], bundle.failures + 1, bundle.suspect)
        self._retries.append((now + RETRY_PAUSES[bundle.failures], again))
        self.in_flight += 1
        return True

    def lost(self, bundle: Bundle[T]) -> None:
        """Workers kept dying with `bundle`. They took other tasks with them, so each is tried alone."""
        self.in_flight -= 1
        self._suspects.extend(bundle.tasks)

    def _draw(self, slots: int) -> list[T]:
        """One bundle's tasks. Bundles shrink toward the end, so that all threads finish together."""
        shares = 2 * slots
        self._waiting.extend(
            itertools.islice(self._source, max(0, shares * LARGEST_BUNDLE - len(self._waiting)))
        )
        size = len(self._waiting) // shares
        if size * self._task_seconds > BUNDLE_SECONDS:
            size = int(BUNDLE_SECONDS / self._task_seconds)
        size = min(max(size, 1), LARGEST_BUNDLE, len(self._waiting))
        return [self._waiting.popleft() for _ in range(size)]
