"""Who does the tasks of a fit. A run gives its journal, which has a cluster behind it."""

from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager, nullcontext
from typing import Any, Protocol, TypeVar

from rbfpipe.machine import usable_cores

T = TypeVar("T")
R = TypeVar("R")


class Workers(Protocol):
    def map(
        self,
        stage: str,
        function: Callable[[Any, T], R],
        tasks: Sequence[T],
        describe: Callable[[T], str],
        shared: Any,
    ) -> list[R]:
        """`function(shared, task)` for each task, in order. `describe` names a task in messages.

        Tasks may run in other processes, and more than once. Their results must be plain data: arrays,
        built-in types, and this package's named tuples and dataclasses.
        """

    def timed(self, stage: str) -> AbstractContextManager[None]:
        """Count the time of a block toward a stage."""

    def threads_for(self, tasks: int) -> int:
        """How many threads each of so many tasks may use without crowding the others."""


class OneAfterAnother:
    """Does the tasks in the calling thread."""

    def map(
        self,
        stage: str,
        function: Callable[[Any, T], R],
        tasks: Sequence[T],
        describe: Callable[[T], str],
        shared: Any,
    ) -> list[R]:
        return [function(shared, task) for task in tasks]

    def timed(self, stage: str) -> AbstractContextManager[None]:
        return nullcontext()

    def threads_for(self, tasks: int) -> int:
        return usable_cores()
