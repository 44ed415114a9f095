"""Who the workers are, and whether each has this rbfpipe and sees the files. Runs on the event loop."""

import asyncio
import pickle
import pkgutil
from collections.abc import Awaitable, Callable, Iterable
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

from rbfpipe.cluster import execution
from rbfpipe.cluster.execution import Done, Failed, Refused
from rbfpipe.config.secrets import redact
from rbfpipe.errors import RunError
from rbfpipe.version import __version__

if TYPE_CHECKING:
    from distributed import Client


# A worker that has just died is out of reach too, so the scheduler is given time to notice.
UNREACHABLE_PAUSES = (0.2, 2.0)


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


class Workers:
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
        self._passed = {passed for passed in self._passed if passed[0] in self.threads}
        for question, address in asked:
            if address not in self.threads:
                question.cancel()

    async def ask(self, address: str, function: Callable[..., Any], *args: Any) -> Any:
        """What `function(*args)` returns on a worker; None if that worker has left."""
        for pause in UNREACHABLE_PAUSES:
            answer = await self._ask_once(address, function, *args)
            if not isinstance(answer, BaseException):
                return answer
            if not isinstance(answer, OSError):
                raise _unfit(address, f"cannot run rbfpipe ({execution.failure(answer).cause})")
            await asyncio.sleep(pause)
            await self.refresh()
            if address not in self.threads:
                return None
        raise RunError(
            f"the scheduler cannot reach worker {address}. Check firewalls and the workers' --interface.",
            key="cluster",
        )

    async def _ask_once(self, address: str, function: Callable[..., Any], *args: Any) -> Any:
        question = asyncio.ensure_future(
            self.client.run(function, *args, workers=[address], on_error="return")
        )
        self._questions[question] = address
        try:
            await asyncio.wait([question])
        finally:
            del self._questions[question]
            question.cancel()
        return None if question.cancelled() else question.result().get(address)

    async def check(self, address: str) -> bool:
        """Raise if a worker is unfit. False if it has left."""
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
        if version not in (None, __version__):
            raise _unfit(address, f"has rbfpipe {version}")
        return version is not None

    async def _check_probe(self, address: str, probe: Probe) -> bool:
        answer = await self.ask(address, execution.run_probe, probe.function)
        if answer in (None, Done(True)):
            return answer is not None
        failed = execution.failure(answer.error) if isinstance(answer, Refused) else answer
        cause = f" ({failed.cause})" if isinstance(failed, Failed) else ""
        raise RunError(
            f"worker {address} cannot see {redact(probe.what + cause)}. Use a place that all workers reach "
            "under the same name, such as a shared file system or an object store.",
            key=probe.key,
        )


def _unfit(address: str, fault: str) -> RunError:
    remedy = f"Install rbfpipe {__version__}, the driver's version, on every worker and restart them."
    return RunError(redact(f"worker {address} {fault}. {remedy}"), key="cluster")
