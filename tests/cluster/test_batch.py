import shlex
import subprocess
import sys

import pytest

from rbfpipe.cluster import job_script, resources
from rbfpipe.config.schema import ClusterConfig
from rbfpipe.errors import InputError, RunError


def script(kind="slurm", **options):
    config = ClusterConfig(kind=kind, threads=3, memory="6GiB", options=options)
    return job_script(config, resources(config))


@pytest.mark.parametrize(
    ("kind", "directives"),
    [
        ("slurm", ["#SBATCH -p night", "#SBATCH --cpus-per-task=3", "#SBATCH --mem=6G"]),
        ("pbs", ["#PBS -q night", "#PBS -l select=1:ncpus=3:mem=6144MB"]),
        ("sge", ["#$ -q night"]),
        ("lsf", ["#BSUB -q night", "#BSUB -n 3"]),
    ],
)
def test_each_batch_system_gets_its_directives_and_one_worker(kind, directives):
    text = script(kind, queue="night", **({"use_stdin": True, "lsf_units": "mb"} if kind == "lsf" else {}))
    assert {*directives, "export OPENBLAS_NUM_THREADS=1"} <= set(text.splitlines())
    assert "--nthreads 3 --memory-limit 6.00GiB" in text
    assert "--nworkers" not in text
    subprocess.run(["bash", "-n"], input=text, text=True, check=True)


def test_text_in_the_command_stays_one_argument():
    folder, name = "/data/Ann's runs; old $(date)", "a b & c"
    words = shlex.split(
        script(local_directory=folder, worker_extra_args=["--resources", name]).splitlines()[-1]
    )
    assert words[words.index("--local-directory") + 1] == folder
    assert words[-1] == name


def test_the_node_resolves_a_folder_under_a_variable():
    assert '--local-directory "$TMPDIR/dask"' in script(local_directory="$TMPDIR/dask")


@pytest.mark.parametrize(
    "options",
    [
        {"queue": "night\necho hello"},
        {"job_name": "my job"},
        {"job_extra_directives": ["--qos=low\necho hello"]},
        {"job_extra_directives": "--qos=low"},
        {"resource_spec": "a\nb"},
        {"cores": 4},
        {"env_extra": ["true"]},
    ],
)
def test_options_that_would_change_the_scripts_meaning_are_refused(options):
    with pytest.raises(InputError) as caught:
        script(**options)
    assert caught.value.key == f"cluster.options.{next(iter(options))}"


def test_an_unknown_option_is_named_without_the_others():
    with pytest.raises(InputError, match="qeue") as caught:
        script(qeue="night", job_script_prologue=["export A=hunter2"])
    assert "hunter2" not in str(caught.value)


def test_the_printed_script_has_no_secret_and_writes_nothing(tmp_path):
    text = script(
        job_script_prologue=["module load python/3.12", "export LICENCE=hunter2"],
        job_extra_directives=["--qos=low", "--export=ALL,A=hunter2"],
        worker_extra_args=["--tls-key", "hunter2", "--preload", "https://me:hunter2@example.org/a.py"],
        log_directory=str(tmp_path / "logs"),
    )
    assert "hunter2" not in text
    assert "module load python/3.12" in text and "--qos=low" in text and f"-o {tmp_path}/logs/" in text
    assert not list(tmp_path.iterdir())


@pytest.mark.slow
def test_importing_dask_jobqueue_leaves_sigint_alone():
    program = """
import signal
from rbfpipe.config.schema import ClusterConfig
from rbfpipe.cluster import job_script, resources
config = ClusterConfig(kind="slurm")
signal.signal(signal.SIGINT, print)
job_script(config, resources(config))
assert signal.getsignal(signal.SIGINT) is print
"""
    assert subprocess.run([sys.executable, "-c", program]).returncode == 0


def test_a_machine_that_cannot_submit_jobs(cluster, monkeypatch, tmp_path):
    monkeypatch.setenv("PATH", str(tmp_path))
    with pytest.raises(RunError, match='"qsub" is not on the PATH'), cluster(kind="pbs"):
        pass
