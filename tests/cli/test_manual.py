"""The reference names all that is public."""

import re
from dataclasses import fields
from pathlib import Path

import click
import pytest

import cmlptr_geo
from cmlptr_geo.accessor import CmlptrAccessor
from cmlptr_geo.cli import cmlptr
from cmlptr_geo.settings import CatalogSettings, FuseSettings, ReadSettings, WriteSettings

DOCS = Path(__file__).resolve().parents[2] / "docs"
REFERENCE = (DOCS / "reference.md").read_text("utf-8")
CONTEXT = click.Context(cmlptr)
COMMANDS = cmlptr.list_commands(CONTEXT)


def flags_in(text):
    return set(re.findall(r"`(--?[a-z][\w-]*)", text))


def flags_of(command):
    """The reference gives the reading settings once, without their prefixes."""
    options = [item for item in command.params if isinstance(item, click.Option)]
    for subcommand in getattr(command, "commands", {}).values() if command is not cmlptr else ():
        options += subcommand.params
    flags = [flag for option in options for flag in option.opts + option.secondary_opts]
    return {re.sub(r"^--[hm]si-", "--", flag) for flag in flags}


def test_python_names():
    for name in cmlptr_geo.__all__:
        assert re.search(rf"^\| `{name}\b", REFERENCE, re.M), name
    for name in vars(CmlptrAccessor):
        assert name.startswith("_") or f"`.{name}(" in REFERENCE, name


@pytest.mark.parametrize(
    ("heading", "cls"),
    [
        ("Reading", ReadSettings),
        ("Searching", CatalogSettings),
        ("Fusing", FuseSettings),
        ("Writing", WriteSettings),
    ],
)
def test_settings_and_their_defaults(heading, cls):
    (section,) = re.findall(rf"^### {heading}$.*?(?=^##)", REFERENCE, re.M | re.S)
    for item in fields(cls):
        (row,) = re.findall(rf"^\| `{item.name}` \|.*", section, re.M)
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
