"""`cmlptr qgis install`: the plugin's files, and a description of `cmlptr fuse` for its dialog."""

from __future__ import annotations

import json
import os
import re
import shutil
import sys
import tempfile
import zipfile
from importlib import resources
from pathlib import Path
from typing import Any

import click

from cmlptr_geo._version import __version__
from cmlptr_geo.catalog.providers import NAMED
from cmlptr_geo.cli.fuse import fuse
from cmlptr_geo.cli.options import SettingOption
from cmlptr_geo.errors import CmlptrError
from cmlptr_geo.settings import WriteSettings
from cmlptr_geo.writers import check_target, replacing

_NAME = "cmlptr"
_INSTALLATION = "installation.json"
_LABEL_PREFIXES = {"--hsi-": "Cube", "--msi-": "Fine images"}
# QGIS points these at its own Python, GDAL and PROJ. The plugin restores the values of now.
_VARIABLES = (
    *("PATH", "PYTHONHOME", "PYTHONPATH", "LD_LIBRARY_PATH", "DYLD_LIBRARY_PATH"),
    *("GDAL_DATA", "GDAL_DRIVER_PATH", "PROJ_DATA", "PROJ_LIB"),
)
_METADATA = f"""\
[general]
name=CMlpTR fusion
description=Fuse a coarse hyperspectral cube with a sharp multispectral image
about=Adds hyperspectral fusion to the Processing Toolbox. Needs the Python package cmlptr-geo.
version={__version__}
qgisMinimumVersion=3.22
author=cmlptr-geo
category=Raster
tags=hyperspectral,fusion,pansharpening
hasProcessingProvider=yes
"""


@click.group()
def qgis() -> None:
    """Use cmlptr from QGIS's Processing Toolbox."""


@qgis.command()
@click.option(
    "--profile",
    metavar="NAME|FOLDER",
    help="A QGIS user profile, by name or as a folder. By default the one that QGIS starts with.",
)
@click.option(
    "--zip",
    "archive",
    type=Path,
    metavar="FILE.zip",
    help="Write a file for QGIS's 'Install from ZIP' instead.",
)
@click.option("--overwrite", is_flag=True, help="Replace the ZIP file if it exists.")
def install(profile: str | None, archive: Path | None, overwrite: bool) -> None:
    """Put the plugin in your QGIS profile, and turn it on.

    The plugin runs this installation of cmlptr. Run the command again after an upgrade.
    """
    if archive and profile:
        raise click.UsageError("Give --profile or --zip, not both.")
    if archive:
        _write_zip(archive, overwrite)
        click.echo(f"Wrote {archive}. In QGIS: Plugins > Manage and Install > Install from ZIP.")
        return
    folder = _profile_folder(profile)
    plugin = folder / "python" / "plugins" / _NAME
    _write_folder(plugin)
    _turn_on(folder / ("qgis.org" if sys.platform == "darwin" else "QGIS") / "QGIS3.ini")
    click.echo(
        f"Installed {plugin}\nRestart QGIS, and open Processing > Toolbox > CMlpTR. If it is not"
        " there, tick 'CMlpTR fusion' under Plugins > Manage and Install > Installed."
    )


def _plugin_files() -> dict[str, str]:
    sources = (resources.files("cmlptr_geo") / "qgis_plugin").iterdir()
    installation = {
        "version": __version__,
        "command": [sys.executable, "-P", "-m", "cmlptr_geo"],
        "environment": {name: os.environ.get(name) for name in _VARIABLES},
        "catalogs": list(NAMED),
        "options": [_described(item) for item in fuse.params if isinstance(item, SettingOption)],
    }
    return {
        **{file.name: file.read_text("utf-8") for file in sources if file.name.endswith(".py")},
        "metadata.txt": _METADATA,
        _INSTALLATION: json.dumps(installation, indent=1),
    }


def _described(option: SettingOption) -> dict[str, Any]:
    """What the dialog needs to know of one setting."""
    flag, text = option.opts[0], option.help or ""
    label = re.split(r"[.:;](?: |$)", text)[0]
    for prefix, name in _LABEL_PREFIXES.items():
        if flag.startswith(prefix):
            label = f"{name}: {label[0].lower()}{label[1:]}"
    return {
        "flag": flag,
        "opposite": next(iter(option.secondary_opts), None),
        "label": label,
        "help": text,
        "type": "boolean" if option.is_flag else option.type.name,
        "choices": list(getattr(option.type, "choices", ())),
        "default": None if option.multiple else option.default,
        "repeated": option.multiple,
    }


def _write_zip(path: Path, overwrite: bool) -> None:
    if path.suffix.lower() != ".zip":
        raise CmlptrError(f"--zip is {path}; give a name that ends in .zip")
    check_target(path, WriteSettings(overwrite=overwrite), [])
    with replacing(path) as temporary, zipfile.ZipFile(temporary, "w") as archive:
        for name, text in _plugin_files().items():
            archive.writestr(f"{_NAME}/{name}", text, zipfile.ZIP_DEFLATED)


def _write_folder(plugin: Path) -> None:
    """An earlier version stays until the new one is whole."""
    if plugin.exists() and not (plugin / _INSTALLATION).is_file():
        raise CmlptrError(f"{plugin} exists, and is not this plugin; move it away first")
    plugin.parent.mkdir(parents=True, exist_ok=True)
    with tempfile.TemporaryDirectory(dir=plugin.parent) as scratch:
        new = Path(scratch, "new")
        new.mkdir()
        for name, text in _plugin_files().items():
            (new / name).write_text(text, "utf-8")
        if plugin.exists():
            plugin.rename(Path(scratch, "old"))
        new.rename(plugin)


def _profiles_folder() -> Path:
    if custom := os.environ.get("QGIS_CUSTOM_CONFIG_PATH"):
        return Path(custom, "profiles")
    if sys.platform in ("win32", "darwin"):
        data = Path(click.get_app_dir("QGIS"))
    else:
        data = Path(os.environ.get("XDG_DATA_HOME") or Path.home() / ".local/share", "QGIS")
    return data / "QGIS3" / "profiles"


def _profile_folder(profile: str | None) -> Path:
    """A profile that is named must exist. QGIS adopts the default one when it first starts."""
    profiles = _profiles_folder()
    if profile is None:
        choice = re.search(r"^defaultProfile=(.+)", _ini_text(profiles / "profiles.ini"), re.M)
        return profiles / (choice[1].strip() if choice else "default")
    for folder in (profiles / profile, Path(profile).expanduser()):
        if folder.is_dir():
            return folder.absolute()
    known = ", ".join(sorted(path.name for path in profiles.glob("*/"))) or "none"
    raise CmlptrError(
        f"--profile {profile} is neither a folder nor a profile in {profiles} (found: {known});"
        " give the folder that QGIS opens under Settings > User Profiles"
    )


def _turn_on(ini: Path) -> None:
    """Tick the plugin in QGIS's settings. Only that line changes: Qt has its own dialect."""
    text, entry = _ini_text(ini), f"{_NAME}=true"
    section = re.search(r"^\[PythonPlugins\]\n((?:(?!\[).*\n)*)", text, re.M)
    if section:
        others = re.sub(rf"^{_NAME}=.*\n", "", section[1], flags=re.M)
        text = f"{text[: section.start(1)]}{entry}\n{others}{text[section.end(1) :]}"
    else:
        text += f"[PythonPlugins]\n{entry}\n"
    ini.parent.mkdir(parents=True, exist_ok=True)
    with replacing(ini.resolve()) as temporary:
        temporary.write_text(text, "utf-8", "surrogateescape")
        if ini.exists():
            shutil.copymode(ini, temporary)  # It may hold passwords.


def _ini_text(ini: Path) -> str:
    """With a line end after the last line; empty if there is no such file."""
    text = ini.read_text("utf-8", "surrogateescape") if ini.is_file() else ""
    return text if not text or text.endswith("\n") else text + "\n"
