"""One run at a time for each output. A dead run's lock never blocks the next."""

import json
import logging
import os
import socket
import threading
import time
from contextlib import suppress
from typing import Any

from rbfpipe.errors import InputError, RunError
from rbfpipe.store.files.failures import local_failures
from rbfpipe.store.files.folder import Folder

LOCK = "lock"
LEASES = "leases"
HEARTBEAT_SECONDS = 3.0
# Ten missed heartbeats: longer than a slow request with its retries, and short enough to wait out.
LEASE_SECONDS = 30.0

log = logging.getLogger(__name__)


def acquire(work: Folder, output: Folder) -> "FileLock | Lease":
    """Lock the work folder of `output`, or raise a RunError if a live run holds it."""
    leases = work.child(LEASES)
    if work.is_local and not leases.names():  # a lease there is from a machine that has no flock
        with local_failures("write", work.url), suppress(_NoFlock):
            return FileLock(work, output)
    lease = Lease(leases, output)
    work.remove_files([LOCK] if work.is_local else [])
    return lease


class _NoFlock(Exception):
    """As on Windows, Cray DVS, Lustre without its flock option, and NFS without a lock daemon."""


def _try_flock(descriptor: int) -> bool:
    try:
        import fcntl

        fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
    except BlockingIOError:
        return False
    except (ImportError, OSError):
        raise _NoFlock from None
    return True


class FileLock:
    """An flock, which the system releases however its holder ends."""

    def __init__(self, work: Folder, output: Folder) -> None:
        self._path = work.child(LOCK).url
        self._output = output
        while True:
            os.makedirs(work.url, exist_ok=True)
            try:
                self._descriptor = os.open(self._path, os.O_RDWR | os.O_CREAT, 0o666)
            except FileNotFoundError:
                if os.path.isdir(work.url):
                    raise
                continue  # a run that was just ending removed the folder
            try:
                if not _try_flock(self._descriptor):
                    raise _busy(output, work.read_record(LOCK))
                if self._is_current():
                    os.ftruncate(self._descriptor, 0)
                    os.write(self._descriptor, json.dumps(_holder()).encode())
                    return
            except BaseException:
                os.close(self._descriptor)
                raise
            os.close(self._descriptor)  # its last holder removed it after we opened it

    def check(self) -> None:
        if not self._is_current():
            raise _lost(self._output)

    def release(self) -> None:
        with suppress(OSError):
            if self._is_current():
                os.unlink(self._path)
        os.close(self._descriptor)

    def _is_current(self) -> bool:
        try:
            return os.path.samestat(os.fstat(self._descriptor), os.stat(self._path))
        except FileNotFoundError:
            return False


class Lease:
    """A numbered file, made by a conditional write and renewed by a heartbeat. The highest number holds.

    A rival is judged by whether its file changes while we watch, so no clocks need to agree.
    """

    def __init__(self, folder: Folder, output: Folder) -> None:
        self._folder, self._output = folder, output
        self._record: dict[str, Any] = _holder() | _process() | {"token": os.urandom(8).hex(), "beat": 0}
        dead = self._outwait_rivals()
        self._name = f"{int(max(dead, default='0')) + 1:08d}"
        if not folder.create(self._name, json.dumps(self._record).encode()):
            raise _busy(output, folder.read_record(self._name))
        if folder.create(self._name, json.dumps(self._record | {"beat": -1}).encode()):
            folder.remove_files([self._name])
            raise InputError(
                f"the storage of {output} ignores conditional writes, so two runs could write there at once. "
                "Upgrade s3fs and botocore, or the server; or write to a disk and copy the store.",
                "output.path",
            )
        for name, record in self._leases().items():
            if name != self._name and (name not in dead or dead[name] != record):
                folder.remove_files([self._name])
                raise _busy(output, record)
        folder.remove_files(dead)
        self._stop = threading.Event()
        self._heart = threading.Thread(target=self._beat, name="rbfpipe-lease", daemon=True)
        self._heart.start()

    def check(self) -> None:
        if not self._is_current():
            raise _lost(self._output)

    def release(self) -> None:
        self._stop.set()
        self._heart.join()
        with suppress(RunError):  # a lease that cannot be removed runs out
            if self._is_current():
                self._folder.clear()

    def _leases(self) -> dict[str, dict[str, Any] | None]:
        return {name: self._folder.read_record(name) for name in self._folder.names() if name.isdecimal()}

    def _is_current(self) -> bool:
        leases = self._leases()
        return bool(leases) and (leases[max(leases)] or {}).get("token") == self._record["token"]

    def _outwait_rivals(self) -> dict[str, dict[str, Any] | None]:
        """The leases of dead runs, once it is sure that they are dead."""
        leases = self._leases()
        if not leases:
            return leases
        rival = leases[max(leases)]
        if rival and rival.get("machine") == self._record["machine"]:
            if _start_time(rival["pid"]) == rival["start"]:
                raise _busy(self._output, rival)
            return leases
        log.info(
            "Waiting up to %g s to see whether the run that locked %s lives", LEASE_SECONDS, self._output
        )
        deadline = time.monotonic() + LEASE_SECONDS
        while time.monotonic() < deadline:
            time.sleep(HEARTBEAT_SECONDS / 3)
            now = self._leases()
            if not now:
                return now
            if now != leases:
                raise _busy(self._output, rival)
        return leases

    def _beat(self) -> None:
        while not self._stop.wait(HEARTBEAT_SECONDS):
            with suppress(RunError):  # the next beat may get through, and `check` notices a takeover
                if not self._is_current():
                    return
                self._record["beat"] += 1
                self._folder.write(self._name, json.dumps(self._record).encode())


def _holder() -> dict[str, Any]:
    return {"host": socket.gethostname(), "pid": os.getpid()}


def _process() -> dict[str, Any]:
    """What tells this process from all others. A process number means nothing outside its `machine`."""
    import psutil

    try:
        with open("/proc/sys/kernel/random/boot_id") as file:
            machine = f"{file.read().strip()} {os.readlink('/proc/self/ns/pid')}"
    except OSError:
        machine = f"{socket.gethostname()} {round(psutil.boot_time(), -1)}"
    return {"machine": machine, "start": _start_time(os.getpid())}


def _start_time(pid: int) -> int | None:
    """When a live process started, in centiseconds after boot, which setting the clock leaves alone."""
    import psutil

    try:
        process = psutil.Process(pid)
        if process.status() == psutil.STATUS_ZOMBIE:
            return None
        return round(100 * (process.create_time() - psutil.boot_time()))
    except psutil.Error:
        return None


def _busy(output: Folder, holder: dict[str, Any] | None) -> RunError:
    who = f" (process {holder.get('pid')} on {holder.get('host')})" if holder else ""
    return RunError(f"another run{who} is writing {output}. Wait for it to end, or stop it.")


def _lost(output: Folder) -> RunError:
    return RunError(
        f"this run no longer holds the lock on {output}: another run took over, or the lock was removed. "
        "Nothing was published. Run again when the other has ended."
    )
