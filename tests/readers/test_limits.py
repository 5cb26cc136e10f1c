import gzip
import json
import subprocess
import sys
import zipfile

import h5py
import pytest
from hypothesis import given
from hypothesis import strategies as st

from cmlptr_geo import CmlptrError
from cmlptr_geo.readers import open_raster
from cmlptr_geo.readers.storage import limits
from cmlptr_geo.readers.storage.text import decode
from tests.readers.makers import counts, envi, raster

STORED = counts((2, 4, 4))
# Opens each path with 400 MB of address space to spare, and prints what was said about it.
CAPPED = """
import json, resource, sys, h5py, psutil
from cmlptr_geo import CmlptrError
from cmlptr_geo.readers import open_raster
cap = psutil.Process().memory_info().vms + 400 * 2**20
resource.setrlimit(resource.RLIMIT_AS, (cap, cap))
for path, settings in json.loads(sys.argv[1]):
    try:
        print("opened", open_raster(path, **settings).shape)
    except CmlptrError as error:
        print(error)
"""


def packed(path, members):
    with zipfile.ZipFile(path, "w", zipfile.ZIP_DEFLATED, compresslevel=1) as archive:
        for name, data in members:
            archive.writestr(name, data)
    return path


@pytest.mark.skipif(sys.platform != "linux", reason="the cap is Linux's")
def test_oversized_inputs_are_refused_under_a_memory_cap(tmp_path):
    def xml(name, text):
        return packed(tmp_path / f"{name}.zip", [("MTD_MSIL2A.xml", text)])

    def image(name, extra=""):
        return envi(tmp_path / f"{name}.img", STORED, extra)

    with image("header").with_suffix(".hdr").open("ab") as header:
        header.truncate(2**31)
    image("gzip", "file compression = 1").write_bytes(gzip.compress(bytes(2**22)) * 250)
    with h5py.File(tmp_path / "a.h5", "w") as root:
        root.create_dataset("A/Reflectance/Reflectance_Data", (9, 9, 10**9), "i2", chunks=True)
    (tmp_path / "table.csv").write_text("1," * 2 * limits.MAX_TABLE_CELLS)
    entities = "".join(f'<!ENTITY e{i + 1} "{f"&e{i};" * 10}">' for i in range(9))
    members = ((str(i), "") for i in range(limits.MAX_MEMBERS + 1))
    cases = [
        (image("bands", "bands = 1000000000"), {}, "1000000000 bands"),
        (image("side", "lines = 1000000000"), {}, "a side may have"),
        (image("list", f"wavelength = {{{'1,' * 3_000_000}}}"), {}, "wavelengths for 2 bands"),
        (tmp_path / "header.img", {}, "limit of 8 MB"),
        (tmp_path / "gzip.img", {}, "holds more"),
        (tmp_path / "a.h5", {}, "1000000000 bands"),
        (image("table"), {"wavelengths": str(tmp_path / "table.csv")}, "cells"),
        (xml("size", " " * (limits.MAX_XML_BYTES + 1)), {}, "limit of 32 MB"),
        (xml("wide", f"<a>{'<b/>' * 5_000_000}</a>"), {}, "elements"),
        (xml("deep", "<a>" * 500_000), {}, "nests"),
        (xml("entities", f'<!DOCTYPE a [<!ENTITY e0 "x">{entities}]><a>&e9;</a>'), {}, "entities"),
        (packed(tmp_path / "members.zip", members), {}, "over 20000 files"),
        (image("fine"), {}, "opened (2, 4, 4)"),
    ]
    listed = json.dumps([(str(path), settings) for path, settings, _ in cases])
    run = subprocess.run([sys.executable, "-c", CAPPED, listed], capture_output=True, text=True)
    assert run.returncode == 0, run.stderr
    for line, (_, _, expected) in zip(run.stdout.splitlines(), cases, strict=True):
        assert expected in line


@given(st.text("aµé 1\n", min_size=1), st.sampled_from(["utf-8", "utf-16", "utf-32", "cp1252"]))
def test_text_decodes_to_itself(text, encoding):
    assert decode(text.replace("\n", "\r\n").encode(encoding)) == text


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("name", ["a.tif", "a.hdr"])
@given(st.lists(st.tuples(st.integers(0, 200), st.integers(0, 255)), min_size=1, max_size=3))
def test_a_damaged_file_opens_or_is_refused_in_one_line(tmp_path_factory, name, damage):
    folder = tmp_path_factory.mktemp("damaged")
    if name == "a.tif":
        raster(folder / name, STORED)
    else:
        envi(folder / "a.img", STORED, "wavelength = {500, 600}\nbbl = {1, 1}")
    data = bytearray((folder / name).read_bytes())
    for position, value in damage:
        data[position % len(data)] = value
    (folder / name).write_bytes(data)
    try:
        assert open_raster(folder / name).ndim == 3
    except CmlptrError as error:
        assert len(str(error).splitlines()) == 1
