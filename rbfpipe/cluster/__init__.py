"""Where tasks run: a Dask cluster on this machine, behind a scheduler, or in batch jobs.

Start at `connect`, which gives a `Runner` that maps a function over tasks. Nothing here knows about gridding,
and importing this package does not import Dask.
"""

from rbfpipe.cluster.batch import job_script
from rbfpipe.cluster.connection import connect
from rbfpipe.cluster.runner import Runner
from rbfpipe.cluster.sizing import Resources, resources

__all__ = ["Resources", "Runner", "connect", "job_script", "resources"]
