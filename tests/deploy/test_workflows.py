"""The three schedules of the daily job."""

import configparser
import os
import shlex
import shutil
import subprocess

import kubernetes_validate
import numpy as np
import pytest
import xarray as xr
import yaml


def deliver(folder, day):
    """A day's station reports, all with the day's number as their temperature."""
    (folder / "incoming").mkdir(exist_ok=True)
    places = np.random.default_rng(day).uniform([-30, 20], [30, 60], (60, 2))
    rows = "".join(f"2024-03-{day:02},{lon:.3f},{lat:.3f},{day}\n" for lon, lat in places)
    (folder / f"incoming/{day}.csv").write_text("date,lon,lat,temperature\n" + rows)


def check_days(folder, days):
    series = xr.open_zarr(folder / "temperature.zarr").temperature.sel(lon=0, lat=40)
    assert series.time.dt.day.values.tolist() == days
    np.testing.assert_allclose(series, days, atol=1e-4)


@pytest.fixture
def cronjob(repository):
    return yaml.safe_load((repository / "workflows/kubernetes/cronjob.yaml").read_text())


@pytest.mark.skipif(not shutil.which("systemd-analyze"), reason="needs systemd")
def test_systemd_accepts_the_units(repository, tmp_path):
    units = []
    for unit in (repository / "workflows/systemd").iterdir():
        units.append(tmp_path / unit.name)
        units[-1].write_text(unit.read_text().replace("/opt/rbfpipe/bin/rbfpipe", shutil.which("rbfpipe")))
    done = subprocess.run(["systemd-analyze", "verify", *units], capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    assert "rbfpipe" not in done.stderr  # a misspelt setting is only a warning


def test_the_cronjob_fits_the_kubernetes_schema(cronjob):
    kubernetes_validate.validate(cronjob, "1.33", strict=True)
    cronjob["spec"]["concurencyPolicy"] = "Forbid"
    with pytest.raises(kubernetes_validate.ValidationError):
        kubernetes_validate.validate(cronjob, "1.33", strict=True)


@pytest.mark.slow
def test_the_timers_and_the_cronjobs_commands_each_add_a_day(repository, cronjob, tmp_path):
    service = configparser.ConfigParser()
    service.read(repository / "workflows/systemd/rbfpipe-daily.service")
    [container] = cronjob["spec"]["jobTemplate"]["spec"]["template"]["spec"]["containers"]
    assert "RBFPIPE_DATA=" in service["Service"]["Environment"]
    assert "RBFPIPE_DATA" in [variable["name"] for variable in container["env"]]

    for day, command in enumerate([shlex.split(service["Service"]["ExecStart"]), container["command"]], 1):
        deliver(tmp_path, day)
        command = [word.replace("/opt/rbfpipe/bin/", "") for word in command]
        command = [word.replace("/etc/rbfpipe", str(repository / "workflows")) for word in command]
        subprocess.run(command, env=os.environ | {"RBFPIPE_DATA": str(tmp_path)}, check=True, timeout=180)
    check_days(tmp_path, [1, 2])


@pytest.mark.slow
def test_snakemake_appends_and_reports(repository, tmp_path):
    command = ["snakemake", "--snakefile", repository / "workflows/snakemake/Snakefile"]
    command += ["--directory", tmp_path, "--cores", "2"]
    environment = os.environ | {"XDG_CACHE_HOME": str(tmp_path / "cache")}
    deliver(tmp_path, 1)
    subprocess.run([*command, "--until", "grid"], env=environment, check=True, timeout=180)
    (tmp_path / "incoming/1.csv").unlink()
    deliver(tmp_path, 2)
    subprocess.run(command, env=environment, check=True, timeout=180)
    check_days(tmp_path, [1, 2])
    assert "temperature" in (tmp_path / "temperature.html").read_text()
