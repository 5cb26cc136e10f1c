"""The reference names all that is public, and the examples for clusters and batches run."""

import json
import re
import shlex
from dataclasses import fields
from pathlib import Path

import click
import pytest

import cmlptr_geo
from cmlptr_geo.accessor import CmlptrAccessor
from cmlptr_geo.cli import cmlptr
from cmlptr_geo.settings import FuseSettings, ReadSettings, WriteSettings
from tests.jobs.commands import invoke, succeed

DOCS = Path(__file__).resolve().parents[2] / "docs"
REFERENCE = (DOCS / "reference.md").read_text("utf-8")
CONTEXT = click.Context(cmlptr)
COMMANDS = cmlptr.list_commands(CONTEXT)


def flags_in(text):
    return set(re.findall(r"`(--?[a-z][\w-]*)", text))


def flags_of(command):
    """The reference gives the reading settings once, without their prefixes."""
    options = [item for item in command.params if isinstance(item, click.Option)]
    flags = [flag for option in options for flag in option.opts + option.secondary_opts]
    return {re.sub(r"^--[hm]si-", "--", flag) for flag in flags}


def example(language):
    return re.findall(rf"```{language}\n(.*?)```", (DOCS / "clusters.md").read_text("utf-8"), re.S)


def test_python_names():
    for name in cmlptr_geo.__all__:
        assert re.search(rf"^\| `{name}\b", REFERENCE, re.M), name
    for name in vars(CmlptrAccessor):
        assert name.startswith("_") or f"`.{name}(" in REFERENCE, name


@pytest.mark.parametrize("cls", [ReadSettings, FuseSettings, WriteSettings])
def test_settings_and_their_defaults(cls):
    for item in fields(cls):
        (row,) = re.findall(rf"^\| `{item.name}` \|.*", REFERENCE, re.M)
        if isinstance(item.default, bool):
            assert f"| {'on' if item.default else 'off'} |" in row
        elif item.default is not None:
            assert f"| `{item.default}` |" in row


@pytest.mark.parametrize("name", COMMANDS)
def test_commands_and_their_flags(name):
    (section,) = re.findall(rf"^### `cmlptr {name}\b.*?(?=^##)", REFERENCE, re.M | re.S)
    shared = flags_in(REFERENCE.split("\n## Settings\n")[1]) | flags_of(cmlptr)
    flags = flags_of(cmlptr.get_command(CONTEXT, name))
    assert flags - shared <= flags_in(section) <= flags


def test_the_examples_for_clusters_run(scene, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    scene.save(tmp_path)
    dry_run, batch = (shlex.split(line)[1:] for line in example("sh"))
    assert "Tiles:" in succeed(*dry_run).stdout

    # The job file is sound, so the batch gets as far as missing its products.
    Path("jobs.toml").write_text(*example("toml"))
    assert invoke(*batch).stdout.endswith("2 failed\n")
    shown, written = json.loads(*example("json")), json.loads(Path("jobs.summary.json").read_text())
    for part in (lambda d: d, lambda d: d["counts"], lambda d: d["scenes"][0]):
        assert part(shown).keys() == part(written).keys()
