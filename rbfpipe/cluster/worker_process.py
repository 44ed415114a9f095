"""The program that a local worker process runs.

It reads its orders from standard input, and answers with one line: empty once it has joined, or else the
reason why it could not.
"""

import asyncio
import os
import pickle
import sys
import threading
from typing import Any


def main() -> None:
    try:
        scheduler, options, settings = pickle.load(sys.stdin.buffer)
    except (EOFError, pickle.UnpicklingError):
        return  # the driver died while giving the orders
    threading.Thread(target=_exit_with_driver, daemon=True).start()

    import dask

    from rbfpipe.cluster.connection import import_distributed, quiet_logs

    dask.config.update(dask.config.config, settings)
    import_distributed()
    with quiet_logs():
        asyncio.run(_serve(scheduler, options))


def _exit_with_driver() -> None:
    """The driver holds standard input open for as long as it lives, however it dies."""
    os.read(sys.stdin.fileno(), 1)
    os._exit(1)


async def _serve(scheduler: str, options: dict[str, Any]) -> None:
    from rbfpipe.cluster.local import LoopbackWorker

    try:
        worker = await LoopbackWorker(scheduler, **options)
    except Exception as error:
        print(" ".join(str(error.__cause__ or error).split()) or type(error).__name__, flush=True)
        os._exit(1)
    print(flush=True)
    os.dup2(sys.stderr.fileno(), sys.stdout.fileno())  # nobody reads the pipe any more
    await worker.finished()
    os._exit(0)  # without waiting for threads that are still in tasks


if __name__ == "__main__":
    main()
