"""Where tasks run: a Dask cluster on this machine, behind a scheduler, or in batch jobs.

Importing this package does not import Dask.
"""

from rbfpipe.pipeline.cluster.batch import job_script
from rbfpipe.pipeline.cluster.connection import connect
from rbfpipe.pipeline.cluster.runner import Runner
from rbfpipe.pipeline.cluster.sizing import Resources, resources

__all__ = ["Resources", "Runner", "connect", "job_script", "resources"]
