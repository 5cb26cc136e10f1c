"""The manual's examples run, and its links lead somewhere.

A page's `sh` and `python` blocks run in order, in one folder and one namespace. The folder starts
with a small pair, hsi.tif and msi.tif, and a `toml` block becomes jobs.toml.
"""

import json
import os
import re
import shlex
import subprocess
import sys
from pathlib import Path
from urllib.parse import unquote

import matplotlib
import pytest
from matplotlib import pyplot

from tests.jobs.commands import succeed
from tests.scenes import make_scene

ROOT = Path(__file__).resolve().parents[1]
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
FENCE = re.compile(r"^ *```(\w*)\n(.*?)^ *```$", re.M | re.S)
# Commands that install, that test, or that run a recipe. The recipes have tests of their own.
NOT_RUN = re.compile(
    r"(pipx?|git|cd|source|\.|pytest|ruff|mypy|python3? -m (venv|pip|pytest))( |$)"
    r"|.*(\.ci/run|pipelines/)"
)


def blocks(page, *languages):
    return [block for block in FENCE.findall(page.read_text("utf-8")) if block[0] in languages]


def commands(script):
    for line in script.replace("\\\n", " ").splitlines():
        yield from filter(None, map(str.strip, re.sub(r"(^|\s)#.*", "", line).split("&&")))


def run_command(command):
    if command.startswith("cmlptr "):
        succeed(*shlex.split(command)[1:])
    else:
        path = f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"
        subprocess.run(command, shell=True, check=True, env={**os.environ, "PATH": path})


def has_examples(page):
    lines = (line for _, script in blocks(page, "sh") for line in commands(script))
    return bool(blocks(page, "python")) or not all(map(NOT_RUN.match, lines))


def assert_same_keys(shown, written):
    if isinstance(shown, dict):
        assert shown.keys() == written.keys()
        for key in shown:
            assert_same_keys(shown[key], written[key])
    elif isinstance(shown, list) and shown:
        assert_same_keys(shown[0], written[0])


# The walk-through needs products, and is run where those are made.
@pytest.mark.parametrize(
    "page",
    [page for page in PAGES if page.name != "walkthrough.md" and has_examples(page)],
    ids=lambda page: page.name,
)
def test_examples_run(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("QGIS_CUSTOM_CONFIG_PATH", str(tmp_path))
    matplotlib.use("agg")
    make_scene((72, 72), noise=0.002).save(tmp_path)
    namespace = {"__name__": "__main__"}
    for language, code in blocks(page, "sh", "python", "toml", "json"):
        if (
            "cmlptr-demo/" in code
            and "cmlptr demo" not in code
            and not Path("cmlptr-demo").exists()
        ):
            succeed("demo")
        if language == "python":
            exec(compile(code, page.name, "exec"), namespace)
        elif language == "toml":
            Path("jobs.toml").write_text(code, "utf-8")
        elif language == "json" and Path("jobs.toml").exists():
            assert_same_keys(json.loads(code), json.loads(Path("jobs.summary.json").read_text()))
        elif language == "sh":
            for command in commands(code):
                if not NOT_RUN.match(command):
                    run_command(command)
    pyplot.close("all")


def test_the_readme_has_examples_of_both_kinds():
    assert blocks(ROOT / "README.md", "python")
    assert any("cmlptr demo" in script for _, script in blocks(ROOT / "README.md", "sh"))


def anchors(page):
    """As GitHub makes them from the headings."""
    headings = re.findall(r"^#+ (.*)", FENCE.sub("", page.read_text("utf-8")), re.M)
    return {re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings}


def links(page):
    text = FENCE.sub("", page.read_text("utf-8"))
    found = re.findall(r"\]\(([^)\s]+)", text) + re.findall(r'(?:src|href)="([^"]+)', text)
    return [unquote(link) for link in found if not re.match(r"[a-z]+:", link)]


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_and_named_files_exist(page):
    def resolves(link):
        name, _, anchor = link.partition("#")
        target = page.parent / name if name else page
        return target.exists() and (not anchor or anchor in anchors(target))

    assert [link for link in links(page) if not resolves(link)] == []
    named = re.findall(r"\b(?:pipelines|tests|cmlptr_geo)/[\w/]+\.\w+", page.read_text("utf-8"))
    assert [name for name in named if not (ROOT / name).exists()] == []
