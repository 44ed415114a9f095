"""Who the workers are, and whether each has this rbfpipe and sees the files. Runs on the event loop."""

import asyncio
import pickle
import pkgutil
from collections.abc import Awaitable, Callable, Iterable
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

from rbfpipe.config.secrets import redact
from rbfpipe.errors import RunError
from rbfpipe.pipeline.cluster import execution
from rbfpipe.pipeline.cluster.execution import Done, Failed
from rbfpipe.version import __version__

if TYPE_CHECKING:
    from distributed import Client


@dataclass(frozen=True)
class Probe:
    """A pickled test of whether a worker can see `what`, which the config sets at `key`."""

    function: bytes
    what: str
    key: str


class Call:
    """Unpickles as `function(*args)`.

    Sent as bytes for `pickle.loads`, a call is opaque to Dask. The scheduler needs no rbfpipe, a worker
    that lacks it answers with an error instead of crashing, and no argument is searched for keys or logged.
    """

    def __init__(self, function: Callable[..., Any], *args: Any) -> None:
        self.parts = (function, args)

    def __reduce__(self) -> tuple[Any, ...]:
        return self.parts


def dumps(thing: Any) -> bytes:
    """A pickle of `thing`, which may hold lambdas and closures."""
    import cloudpickle

    return cloudpickle.dumps(thing)


class Roster:
    """The cluster's workers, and the checks that each must pass before it is given work."""

    def __init__(self, client: "Client") -> None:
        self.client = client
        self.threads: dict[str, int] = {}
        self.probes: list[Probe] = []
        self._questions: dict[asyncio.Future[Any], str] = {}
        self._passed: set[tuple[str, Probe | None]] = set()

    @property
    def in_process(self) -> bool:
        return bool(self.threads) and all(address.startswith("inproc://") for address in self.threads)

    async def refresh(self) -> None:
        """Ask the scheduler who is there, and stop waiting for answers from those who are not."""
        asked = list(self._questions.items())
        self.threads = await self.client.nthreads()
        for question, address in asked:
            if address not in self.threads:
                question.cancel()

    async def ask(self, address: str, function: Callable[..., Any], *args: Any) -> Any:
        """What `function(*args)` returns or raises on a worker; None if that worker is out of reach."""
        question = asyncio.ensure_future(
            self.client.run(function, *args, workers=[address], on_error="return")
        )
        self._questions[question] = address
        try:
            await asyncio.wait([question])
        finally:
            del self._questions[question]
            question.cancel()
        if question.cancelled() or isinstance(question.exception(), OSError):
            return None
        answer = question.result().get(address)
        return None if isinstance(answer, OSError) else answer

    async def check(self, address: str) -> bool:
        """Raise if a worker is unfit. False if it could not be reached."""
        for probe in [None, *self.probes]:
            if (address, probe) not in self._passed:
                if not await (self._check_probe(address, probe) if probe else self._check_version(address)):
                    return False
                self._passed.add((address, probe))
        return True

    async def check_all(self) -> None:
        await self.refresh()
        await self.each(self.check, self.threads)

    async def each(self, function: Callable[[str], Awaitable[Any]], addresses: Iterable[str]) -> list[Any]:
        """`function` for all those workers at once, without waiting for any that leave meanwhile."""
        everyone = asyncio.gather(*map(function, addresses))
        try:
            while not (await asyncio.wait([everyone], timeout=1.0))[0]:
                await self.refresh()
            return everyone.result()
        finally:
            everyone.cancel()

    async def _check_version(self, address: str) -> bool:
        if address.startswith("inproc://"):
            return True
        lookup = pickle.dumps(Call(pkgutil.resolve_name, "rbfpipe.version:__version__"))
        version = await self.ask(address, pickle.loads, lookup)
        if version in (None, __version__):
            return version is not None
        if isinstance(version, str):
            found = f"has rbfpipe {version}"
        else:
            found = f"cannot import rbfpipe ({execution.failure(version).cause})"
        raise RunError(
            f"worker {address} {found}, but this is rbfpipe {__version__}. "
            "Install the same version on every worker and restart them.",
            key="cluster",
        )

    async def _check_probe(self, address: str, probe: Probe) -> bool:
        answer = await self.ask(address, execution.run_probe, probe.function)
        match answer:
            case None | Done(True):
                return answer is not None
            case Done():
                cause = ""
            case Failed():
                cause = f" ({answer.cause})"
            case _:
                cause = f" ({execution.failure(getattr(answer, 'error', answer)).cause})"
        raise RunError(
            f"worker {address} cannot see {redact(probe.what + cause)}. Use a place that all workers reach "
            "under the same name, such as a shared file system or an object store.",
            key=probe.key,
        )
