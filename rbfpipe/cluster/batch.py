"""Workers as Slurm, PBS, SGE or LSF jobs, through dask-jobqueue."""

import re
import shlex
import shutil
import signal
import sys
import tempfile
from typing import Any

from rbfpipe.cluster.sizing import SINGLE_THREAD_ENVIRONMENT, Resources
from rbfpipe.config.schema import ClusterConfig
from rbfpipe.config.secrets import redact
from rbfpipe.errors import InputError, RunError, import_extra, innermost
from rbfpipe.waiting import waiting_for

CLUSTER_CLASSES = {"slurm": "SLURMCluster", "pbs": "PBSCluster", "sge": "SGECluster", "lsf": "LSFCluster"}
FRUITLESS_ROUNDS = 3  # of jobs that end with no task done, before the run gives up

# Options that shape the scheduler, and mean nothing to a single job.
SCHEDULER_OPTIONS = {"name", "scheduler_options", "security", "shared_temp_directory", "silence_logs"}
# Options that would make the workers differ from what the plan counted on, with the setting to use instead.
SIZE_OPTIONS = {"n_workers": "workers", "processes": "workers", "cores": "threads", "memory": "memory"}
# Old names that dask-jobqueue still obeys, which would go around the checks below.
RENAMED_OPTIONS = {
    "env_extra": "job_script_prologue",
    "extra": "worker_extra_args",
    "job_extra": "job_extra_directives",
}
# dask-jobqueue pastes these into directives, where quoting differs from one batch system to the next...
DIRECTIVE_OPTIONS = {"account", "job_mem", "job_name", "log_directory", "project", "queue", "walltime"}
DIRECTIVE_WORD = re.compile(r"[\w@%+=:,./-]+")
# ...and these into the worker's command line.
COMMAND_OPTIONS = {"death_timeout", "interface", "local_directory", "protocol", "python", "worker_command"}
LIST_OPTIONS = {"job_extra_directives", "job_script_prologue", "worker_extra_args"}
# A folder such as $TMPDIR/dask, which only the job's node can resolve.
NODE_FOLDER = re.compile(r"\$[A-Za-z_]\w*(/[\w./-]*)?")

# A printed script shows only the prologue lines that set up software, and no argument that may hold a secret.
PLAIN_PROLOGUE = re.compile(r"(module|ml|source|\.|conda|mamba|spack|cd)( [\w$~./-]+)+")
SENSITIVE = re.compile(r"auth|credential|env|export|key|pass|secret|token|^-v\b", re.IGNORECASE)
HIDDEN = "[hidden]"


def job_script(config: ClusterConfig, resources: Resources) -> str | None:
    """The script of one worker's batch job, without secrets; None for a cluster that has no jobs."""
    if config.kind not in CLUSTER_CLASSES:
        return None
    options = _options(config, resources)
    options["job_script_prologue"] = [
        line if line in _thread_limits() or PLAIN_PROLOGUE.fullmatch(line) else f"# {HIDDEN}"
        for line in options["job_script_prologue"]
    ]
    if directives := options.get("job_extra_directives"):
        options["job_extra_directives"] = [HIDDEN if SENSITIVE.search(line) else line for line in directives]
    if arguments := options.get("worker_extra_args"):
        options["worker_extra_args"] = [
            HIDDEN if SENSITIVE.search(f"{before} {argument}") else argument
            for before, argument in zip(["", *arguments], arguments, strict=False)
        ]
    return redact(_render(config, options))


def make_cluster(config: ClusterConfig, resources: Resources, scheduler: dict[str, Any]) -> Any:
    """A running scheduler with these options, and no jobs yet."""
    import dask

    options = _options(config, resources)
    _render(config, options)  # the cluster's own complaint about an option would quote all the others
    cluster_class = _cluster_class(config)
    submit = cluster_class.job_cls.submit_command
    if not shutil.which(submit):
        raise RunError(
            f'"{submit}" is not on the PATH. Run rbfpipe on a machine that can submit {config.kind} jobs.',
            key="cluster.kind",
        )
    site = dask.config.get(f"jobqueue.{config.kind}.scheduler-options", None) or {}
    given = {**site, **config.options.get("scheduler_options", {})}
    scheduler = scheduler | ({"dashboard": True} if "dashboard_address" in given else {}) | given
    return cluster_class(**{"silence_logs": False, **options, "scheduler_options": scheduler})


class Jobs:
    """Keeps `count` jobs in the queue. Dask forgets a job that has ended, and does not replace it."""

    def __init__(self, cluster: Any, kind: str, count: int) -> None:
        self._cluster, self._kind, self._count, self._submitted = cluster, kind, count, 0

    def replenish(self, progressed: bool) -> None:
        self._submitted *= not progressed
        if missing := self._count - len(self._cluster.workers):
            if self._submitted >= FRUITLESS_ROUNDS * self._count:
                raise RunError(
                    f"{self._submitted} {self._kind} jobs in a row ended without finishing a task. "
                    "Look at their logs, and at their walltime and memory.",
                    key="cluster",
                )
            self._submitted += missing
            try:
                with waiting_for(f"{self._kind} to accept the jobs"):
                    self._cluster.sync(self._submit)
            except Exception as error:
                raise RunError(f"{self._kind} refused a job: {redact(innermost(error))}", "cluster") from None

    async def _submit(self) -> None:
        """`scale` would do this too, but in the background, where a refusal is lost."""
        while len(self._cluster.worker_spec) < self._count:
            self._cluster.worker_spec.update(self._cluster.new_worker_spec())
        await self._cluster


def _cluster_class(config: ClusterConfig) -> Any:
    # Importing dask-jobqueue would make SIGINT exit with status 0, and so fails outside the main thread.
    set_handler = signal.signal
    signal.signal = lambda number, handler: None  # type: ignore[assignment]
    try:
        jobqueue = import_extra("dask_jobqueue", "hpc", f"A {config.kind} cluster")
    finally:
        signal.signal = set_handler
    return getattr(jobqueue, CLUSTER_CLASSES[config.kind])


def _render(config: ClusterConfig, options: dict[str, Any]) -> str:
    """A job's script. Making a job creates its log folder, so a temporary one stands in."""
    job = {name: value for name, value in options.items() if name not in SCHEDULER_OPTIONS}
    job_class = _cluster_class(config).job_cls
    with tempfile.TemporaryDirectory() as stand_in:
        if logs := job.get("log_directory"):
            job["log_directory"] = stand_in
        try:
            script = job_class("tcp://SCHEDULER:PORT", name="WORKER", **job).job_script()
        except (TypeError, ValueError) as error:
            raise InputError(
                f"dask-jobqueue's {CLUSTER_CLASSES[config.kind]} does not accept these: {redact(str(error))}",
                key="cluster.options",
            ) from None
    return script.replace(stand_in, logs or "")


def _options(config: ClusterConfig, resources: Resources) -> dict[str, Any]:
    """The arguments of the cluster's constructor, over the user's own dask-jobqueue settings."""
    _cluster_class(config)  # importing it loads those settings
    import dask

    site = dask.config.get(f"jobqueue.{config.kind}")
    defaults = {"job_name": "rbfpipe", "python": shlex.quote(site.get("python") or sys.executable)}
    options = defaults | {name: _as_text(name, value) for name, value in config.options.items()}
    prologue = options.get("job_script_prologue", site.get("job-script-prologue") or [])
    return options | {
        "cores": resources.threads,
        "processes": 1,
        "memory": f"{resources.memory}B",
        "job_script_prologue": [*prologue, *_thread_limits()],
    }


def _thread_limits() -> list[str]:
    # A worker that Dask pauses for its memory would wait for ever: a running task has nothing to spill.
    environment = SINGLE_THREAD_ENVIRONMENT | {"DASK_DISTRIBUTED__WORKER__MEMORY__PAUSE": "False"}
    return [f"export {name}={value}" for name, value in environment.items()]


def _as_text(name: str, value: Any) -> Any:
    """An option in a form that the job script cannot take for a command or another directive."""
    key = f"cluster.options.{name}"
    if name in SIZE_OPTIONS:
        raise InputError(f"each job is one worker. Set cluster.{SIZE_OPTIONS[name]} instead.", key=key)
    if name in RENAMED_OPTIONS:
        raise InputError(f"this option is now called {RENAMED_OPTIONS[name]}.", key=key)
    if name in LIST_OPTIONS and not isinstance(value, list | tuple):
        raise InputError("must be a list.", key=key)
    if name == "scheduler_options" and not isinstance(value, dict):
        raise InputError("must be a mapping.", key=key)
    if name == "job_script_prologue":
        return [str(line) for line in value]  # shell commands, by design
    if name in SCHEDULER_OPTIONS - {"name"} or value is None:
        return value
    texts = [str(item) for item in value] if name in LIST_OPTIONS else [str(value)]
    if not all(text.isprintable() for text in texts):
        raise InputError("must not hold a line break or another control character.", key=key)
    if name in DIRECTIVE_OPTIONS | {"name"}:
        if not DIRECTIVE_WORD.fullmatch(texts[0]):
            raise InputError("must be one word of letters, digits and the signs _@%+=:,./-", key=key)
        return texts[0]
    if name == "local_directory" and NODE_FOLDER.fullmatch(texts[0]):
        return f'"{value}"'
    if name in COMMAND_OPTIONS:
        return shlex.quote(texts[0])
    if name == "worker_extra_args":
        return [shlex.quote(text) for text in texts]
    return texts if name in LIST_OPTIONS else value
