"""Read a TOML file of jobs, and check all of it before any job runs."""

from __future__ import annotations

import codecs
import contextlib
import os
import re
import tomllib
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

from cmlptr_geo.align.aoi import aoi_file
from cmlptr_geo.core.arrays.labelled import without_credentials
from cmlptr_geo.errors import CmlptrError
from cmlptr_geo.jobs.job import Job, outputs_of, refuse_collisions
from cmlptr_geo.settings import (
    BatchSettings,
    CatalogSettings,
    ClusterSettings,
    FuseSettings,
    ReadSettings,
    Settings,
    WriteSettings,
)
from cmlptr_geo.settings.checks import refuse_unknown
from cmlptr_geo.writers.commit.target import local_path
from cmlptr_geo.writers.geotiff.options import checked_options

FORMAT_VERSION = 1
_MOST_BYTES = 16 * 2**20
_BACKSLASH_HINT = "; put paths with backslashes in single quotes"

# Each field of a Job that holds settings, with their class and the prefix of their keys.
_GROUPS: dict[str, tuple[type[Settings], str]] = {
    "hsi_reading": (ReadSettings, "hsi_"),
    "msi_reading": (ReadSettings, "msi_"),
    "searching": (CatalogSettings, ""),
    "fusing": (FuseSettings, ""),
    "writing": (WriteSettings, ""),
}
_SETTING_KEYS = [prefix + name for cls, prefix in _GROUPS.values() for name in cls.names()]
_INPUT_KEYS = ["hsi", "msi"]
_OUTPUT_KEYS = ["output", "uncertainty", "report"]


def read_jobs(path: Path) -> dict[str, Job]:
    """The jobs by name, in the file's order. Relative paths start at the file's folder."""
    with _at(str(path)):
        defaults, scenes = _sections(_parse(path))
        folder = path.absolute().parent
        with _at("[defaults]"):
            _check_keys(defaults, [*_INPUT_KEYS, *_SETTING_KEYS])
            _settings(defaults, folder)
        jobs: dict[str, Job] = {}
        for number, scene in enumerate(scenes, 1):
            with _at(f"scene {number}"):
                _check_keys(scene, ["name", *_INPUT_KEYS, *_OUTPUT_KEYS, *_SETTING_KEYS])
                job = _job(_with_defaults(scene, defaults), folder)
                name = _text(scene, "name" if "name" in scene else "output")
                if name in jobs:
                    raise CmlptrError(f"an earlier scene is called {name!r} too; rename one")
                jobs[name] = job
        refuse_collisions(
            {f"the {o.kind} of {name!r}": o for name, job in jobs.items() for o in outputs_of(job)},
            [path, *(source for job in jobs.values() for source in job.named_inputs())],
        )
        for number, job in enumerate(jobs.values(), 1):
            with _at(f"scene {number}"):
                for output in outputs_of(job):
                    output.check_format()
    return jobs


@contextlib.contextmanager
def _at(place: str) -> Iterator[None]:
    try:
        yield
    except CmlptrError as error:
        raise CmlptrError(f"{place}: {error}") from None


def _parse(path: Path) -> dict[str, Any]:
    with path.open("rb") as file:
        raw = file.read(_MOST_BYTES + 1)
    if len(raw) > _MOST_BYTES:
        raise CmlptrError(f"a job file holds at most {_MOST_BYTES >> 20} MiB; is this one?")
    is_utf16 = raw.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE))
    try:
        text = re.sub(r"\r\n?", "\n", raw.decode("utf-16" if is_utf16 else "utf-8-sig"))
        return tomllib.loads(text)
    except UnicodeDecodeError as error:
        # Guessing a code page could turn a path into another one.
        line = raw.count(b"\n", 0, error.start) + 1
        raise CmlptrError(f"line {line} is not UTF-8; save the file as UTF-8") from None
    except (tomllib.TOMLDecodeError, RecursionError) as error:
        raise CmlptrError(f"not valid TOML: {error}{_syntax_hint(error, text)}") from None


def _syntax_hint(error: Exception, text: str) -> str:
    place = re.search(r"at line (\d+)", str(error))
    line = text.split("\n")[int(place[1]) - 1] if place else ""
    if "\\" in line:
        return _BACKSLASH_HINT
    # The escaped form shows what an editor hides, such as a no-break space or a curly quote.
    return f"; the line reads {without_credentials(line)[:80]!a}" if line else ""


def _check_keys(table: Mapping[str, Any], known: list[str]) -> None:
    for key in table:
        if key in (*ClusterSettings.names(), *BatchSettings.names()):
            flag = key.replace("_", "-")
            raise CmlptrError(f"unknown key {key!r}; give it on the command line, as --{flag}")
        if key in _OUTPUT_KEYS and key not in known:
            raise CmlptrError(f"{key!r} names one scene's file; put it under that [[scene]]")
    refuse_unknown(table, known, "key")


def _sections(document: dict[str, Any]) -> tuple[dict[str, Any], list[dict[str, Any]]]:
    version = document.get("version", 1)
    if type(version) is not int or version != FORMAT_VERSION:
        raise CmlptrError(
            f"version is {version!r}, but this program reads version = {FORMAT_VERSION}"
        )
    if stray := next((key for key in document if key in _SETTING_KEYS), None):
        raise CmlptrError(f"{stray!r} stands outside any table; put it under [defaults]")
    _check_keys(document, ["version", "defaults", "scene"])
    defaults, scenes = document.get("defaults", {}), document.get("scene")
    if not isinstance(defaults, dict):
        raise CmlptrError("defaults must be one table, under [defaults]")
    if not (scenes and isinstance(scenes, list) and all(isinstance(s, dict) for s in scenes)):
        raise CmlptrError("found no list of scenes; begin each with [[scene]]")
    return defaults, scenes


def _with_defaults(scene: dict[str, Any], defaults: dict[str, Any]) -> dict[str, Any]:
    """A scene's own fine image replaces the default catalogue, and the other way round."""
    replaced: list[str] = []
    if "msi" in scene:
        replaced = list(CatalogSettings.names())
    elif "catalog" in scene:
        replaced = ["msi"]
    return {key: value for key, value in defaults.items() if key not in replaced} | scene


def _job(values: Mapping[str, Any], folder: Path) -> Job:
    for key in ("hsi", "catalog" if "catalog" in values else "msi", "output"):
        if key not in values:
            raise CmlptrError(
                f"{key!r} is missing; each scene needs hsi, msi or catalog, and output"
            )
    fine = values.get("msi", [])
    if "msi" in values and not (isinstance(fine, list) and fine):
        fine = [fine]
    targets: dict[str, Any] = {
        key: local_path(_located(_text(values, key), folder))
        for key in _OUTPUT_KEYS
        if key in values
    }
    return Job(
        hsi=_located(_text(values, "hsi"), folder),
        msi=tuple(_located(_text({"msi": item}, "msi"), folder) for item in fine),
        **targets,
        **_settings(values, folder),
    )


def _settings(values: Mapping[str, Any], folder: Path) -> dict[str, Any]:
    # A batch is made to be run again, so it resumes unless told otherwise.
    values = {"resume": True, **values}
    groups: dict[str, Any] = {}
    for part, (cls, prefix) in _GROUPS.items():
        given = {name: values[prefix + name] for name in cls.names() if prefix + name in values}
        for name, value in given.items():
            if isinstance(value, str) and _names_a_file(name, value, folder):
                given[name] = _located(_text(given, name), folder)
        groups[part] = cls.from_keywords(given, prefix.__add__)
    checked_options(groups["writing"])
    return groups


def _names_a_file(setting: str, value: str, folder: Path) -> bool:
    if setting == "mask":
        return value.lower() != "none"
    if setting == "wavelengths":
        return not re.fullmatch(r"[\d\s.,;eE+-]*(nm|um|µm)?", value)
    if setting == "aoi":
        return aoi_file(value) is not None
    if setting in ("srf", "catalog"):
        return bool(re.search(r"[./\\]", value)) or os.path.isfile(folder / value)  # noqa: PTH113
    return False


def _text(values: Mapping[str, Any], key: str) -> str:
    value = values[key]
    if not isinstance(value, str) or not value.strip():
        raise CmlptrError(f"{key} must be text in quotes and not empty, not {value!r}")
    if re.search(r"[\x00-\x1f]", value):
        raise CmlptrError(f"{key} holds a control character ({value!r}){_BACKSLASH_HINT}")
    return value


def _located(name: str, folder: Path) -> str:
    if re.match(r"[A-Za-z][\w+]+:[/\"]|[A-Z][A-Z0-9_]+:|/vsi", name):  # A URL, or a name of GDAL's.
        return name
    try:
        os.fsencode(name)
    except UnicodeEncodeError:
        raise CmlptrError(f"this locale cannot spell {name!a}; set PYTHONUTF8=1") from None
    return str(folder / os.path.expanduser(name))  # noqa: PTH111 (Path raises for an unknown user)
