"""Where a run keeps its work, beside its output or in `cluster.scratch`."""

import hashlib
import os

from rbfpipe.store.files.folder import normal_url

WORK_ENDING = ".rbfpipe"
STATE = "state.json"
SCRATCH = "scratch"


def resolve(url: str) -> str:
    """The place that `url` stands for, so that every spelling of one output shares its lock and work."""
    url = normal_url(url)
    return url if "://" in url else os.path.realpath(url).replace(os.sep, "/")


def work_url(output_url: str) -> str:
    """The folder beside the store that holds the lock, the state and the staged store."""
    return resolve(output_url) + WORK_ENDING


def scratch_home(output_url: str, scratch_url: str | None) -> str:
    """The folder of our own making that holds this output's scratch."""
    if scratch_url is None:
        return f"{work_url(output_url)}/{SCRATCH}"
    digest = hashlib.sha256(os.fsencode(resolve(output_url))).hexdigest()
    return f"{resolve(scratch_url).rstrip('/')}/rbfpipe-{digest[:16]}"


def own_paths(output_url: str, scratch_url: str | None = None) -> list[str]:
    """The store and its working folders, as given and with links resolved, for input globs to skip."""
    paths = [normal_url(output_url), resolve(output_url)]
    paths += [path + WORK_ENDING for path in paths]
    if scratch_url is not None:
        home = scratch_home(output_url, scratch_url)
        paths += [home, f"{normal_url(scratch_url).rstrip('/')}/{os.path.basename(home)}"]
    return list(dict.fromkeys(paths))
