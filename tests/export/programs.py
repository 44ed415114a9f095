"""GMT, GDAL, CDO and the IOOS compliance checker, run as their users run them."""

import io
import json
import os
import shutil
import subprocess

import numpy as np
import pytest


def run(program, *arguments, folder, statuses=(0,), stdin=None):
    """A missing program skips the test, unless RBFPIPE_TEST_PROGRAMS says that all are installed."""
    if not shutil.which(program):
        give_up = pytest.fail if os.environ.get("RBFPIPE_TEST_PROGRAMS") else pytest.skip
        give_up(f"needs the program {program}")
    command = [program, *map(str, arguments)]
    result = subprocess.run(command, cwd=folder, input=stdin, capture_output=True, text=True)
    assert result.returncode in statuses, result.stderr
    return result


def _table(text):
    assert text.strip()
    return np.loadtxt(io.StringIO(text), ndmin=2)


def gmt(module, path, selection="", *options):
    """The table that a module prints. GMT's status is 0 even after some failures."""
    arguments = [module, path.name + selection, *options, "--FORMAT_FLOAT_OUT=%.15g", "--FORMAT_GEO_OUT=D"]
    result = run("gmt", *arguments, folder=path.parent)
    assert "ERROR" not in result.stderr.upper(), result.stderr
    return _table(result.stdout)


def cdo(path, *operators):
    result = run("cdo", "-s", *operators, path, folder=path.parent)
    assert not result.stderr
    assert "Warning" not in result.stdout
    return result.stdout


def cdo_table(path, columns, *operators):
    return _table(cdo(path, f"outputtab,{columns}", *operators))


def gdal_info(path, source):
    return json.loads(run("gdalinfo", "-json", source, folder=path.parent).stdout)


def gdal_values(path, source, x, y):
    """The values (places, bands) at these coordinates."""
    places = "".join(f"{east:.17g} {north:.17g}\n" for east, north in zip(x, y, strict=True))
    result = run("gdallocationinfo", "-valonly", "-geoloc", source, folder=path.parent, stdin=places)
    return _table(result.stdout).reshape(len(x), -1)


def cf_complaints(path):
    """The checker's errors and warnings. It has its own table of standard names, and needs no network."""
    arguments = ["--test=cf:1.10", "--format=json", "--output=cf.json", path]
    run("compliance-checker", *arguments, folder=path.parent, statuses=(0, 1))
    report = json.loads((path.parent / "cf.json").read_text())["cf:1.10"]
    assert report["scored_points"] > 0
    checks = report["high_priorities"] + report["medium_priorities"]
    return [message for check in checks for message in check["msgs"]]
