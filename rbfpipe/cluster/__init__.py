"""Where tasks run: a Dask cluster on this machine, behind a scheduler, or in batch jobs.

Start at `connection.connect`, which gives a `runner.Runner` that maps a function over tasks. Nothing here
knows about gridding, and what this file exports does not import Dask.
"""

from rbfpipe.cluster.batch import job_script
from rbfpipe.cluster.sizing import Resources, resources

__all__ = ["Resources", "job_script", "resources"]
