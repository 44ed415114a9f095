"""The docs' links lead somewhere, and their examples run."""

import re
import shlex
import shutil
from pathlib import Path

import pytest
import typer
from ruamel.yaml import YAML

import rbfpipe
from rbfpipe.cli.commands import app
from rbfpipe.config.load import load
from tests.cli.invoke import succeed

ROOT = Path(__file__).parents[2]
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md")), ROOT / "examples/data/README.md"]
FENCED = re.compile(r"^```(\w*)\n(.*?)^```$", re.MULTILINE | re.DOTALL)
COMMANDS = typer.main.get_command(app).commands


def prose(page):
    return FENCED.sub("", page.read_text())


def anchors(page):
    headings = re.findall(r"^#+ (.*)", prose(page), re.MULTILINE)
    return {re.sub(r"[^\w -]", "", heading).lower().replace(" ", "-") for heading in headings}


def options(command):
    return {option for parameter in command.params for option in parameter.opts if option[0] == "-"}


@pytest.mark.parametrize("page", PAGES, ids=lambda page: str(page.relative_to(ROOT)))
def test_links(page):
    broken = []
    for link in re.findall(r"\]\((?!https?:)([^)\s]+)\)", re.sub(r"`[^`\n]*`", "", prose(page))):
        path, _, anchor = link.partition("#")
        target = page.parent / path if path else page
        if not target.exists() or (anchor and anchor not in anchors(target)):
            broken.append(link)
    assert not broken


def test_the_readme_lists_every_page_and_real_make_targets():
    readme = PAGES[0].read_text()
    assert [page.name for page in ROOT.glob("docs/*.md") if f"(docs/{page.name})" not in readme] == []
    targets = re.findall(r"^(\w+):", (ROOT / "Makefile").read_text(), re.MULTILINE)
    assert {"demo", "test"} <= set(re.findall(r"^make (\w+)", readme, re.MULTILINE)) <= set(targets)


def test_every_command_and_option_is_described():
    text = (ROOT / "docs/commands.md").read_text()
    for name, command in COMMANDS.items():
        assert f"## {name}\n" in text
        assert [option for option in options(command) if f"`{option}" not in text] == []


def test_every_page_uses_real_commands_and_options():
    blocks = "".join(code for page in PAGES for _, code in FENCED.findall(page.read_text()))
    lines = re.findall(r"^(?:\$ )?rbfpipe ([a-z]+)(.*)", blocks, re.MULTILINE)
    assert lines
    for name, rest in lines:
        assert set(re.findall(r" (--[\w-]+)", rest)) <= options(COMMANDS[name])


@pytest.mark.slow
@pytest.mark.parametrize("page", ["README.md", "docs/commands.md", "docs/migrating.md"])
def test_examples_run(page, tmp_path, monkeypatch):
    """In order, in a checkout whose sample is thinned for speed. make, pip and gmt lines are left out."""
    monkeypatch.chdir(tmp_path)
    for name in ("configs", "examples"):
        shutil.copytree(ROOT / name, name)
    sample = Path("examples/data/terrain-tracks.csv")
    sample.write_text("\n".join(sample.read_text().splitlines()[::301]))
    names, ran = {}, 0
    for language, code in FENCED.findall((ROOT / page).read_text()):
        if language == "python":
            exec(code, names)
        elif language == "yaml":
            assert rbfpipe.run(YAML(typ="safe").load(code)).elevation.notnull().all()
        for line in re.findall(r"^rbfpipe (.*)", code, re.MULTILINE):
            arguments, _, file = line.partition(" > ")
            printed = succeed(*shlex.split(arguments)).out
            if file:
                Path(file).write_text(printed)
        ran += 1
    assert ran


def test_the_settings_in_the_migration_tables_are_valid():
    settings = re.findall(
        r"`((?:input|grid|method|output)\.\w+): ([^`]+)`", prose(ROOT / "docs/migrating.md")
    )
    assert len(settings) > 20
    base = {
        "input": {"path": "a.csv", "coords": ["x", "y"], "values": ["elevation"]},
        "output": {"path": "a"},
    }
    for key, setting in settings:
        sizing = [] if key == "grid.points" else ["grid.spacing=1"]
        assert load(base, [*sizing, f"{key}={setting}"]).config
