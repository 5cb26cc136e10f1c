from pathlib import Path

import pytest
from hypothesis import given
from hypothesis import strategies as st

from cmlptr_geo import CmlptrError
from cmlptr_geo.jobs.job_file import read_jobs

SCENE = '[[scene]]\nhsi = "a.tif"\nmsi = "b.tif"\noutput = "c.tif"\n'
FULL = """version = 1
[defaults]
dtype = "int16"
rank = 4
srf = "sentinel-2a"
co = { compress = "ZSTD", ZSTD_LEVEL = 1 }

[[scene]]
name = "été"
hsi = "in/été.tif"
msi = ["/data/B02.jp2", "https://example.invalid/B03.tif"]
output = "out/a.tif"
rank = 6
hsi_wavelengths = "centres.csv"
hsi_mask = "none"
msi_wavelengths = "490, 560.5"
msi_mask = "clouds.tif"

[[scene]]
hsi = 'NETCDF:"/data/b.nc":cube'
msi = "b.tif"
output = "b.tif.out"
srf = "curves.csv"
"""


def read(folder, text, encoding="utf-8"):
    (folder / "jobs.toml").write_bytes(text.encode(encoding))
    return read_jobs(folder / "jobs.toml")


def test_scenes_override_defaults_and_paths_start_at_the_file(tmp_path):
    jobs = read(tmp_path, FULL)
    assert list(jobs) == ["été", "b.tif.out"]
    first, second = jobs.values()
    assert (first.fusing.rank, second.fusing.rank) == (6, 4)
    assert first.writing.co == {"COMPRESS": "ZSTD", "ZSTD_LEVEL": "1"}
    assert Path(first.hsi) == tmp_path / "in/été.tif"
    assert first.output == tmp_path / "out/a.tif"
    assert first.msi == ("/data/B02.jp2", "https://example.invalid/B03.tif")
    assert second.hsi == 'NETCDF:"/data/b.nc":cube'
    assert first.hsi_reading.wavelengths == str(tmp_path / "centres.csv")
    assert first.msi_reading.wavelengths == "490, 560.5"
    assert (first.hsi_reading.mask, first.msi_reading.mask) == (
        "none",
        str(tmp_path / "clouds.tif"),
    )
    assert (first.fusing.srf, second.fusing.srf) == ("sentinel-2a", str(tmp_path / "curves.csv"))


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_files_saved_on_windows(tmp_path, encoding):
    assert read(tmp_path, FULL.replace("\n", "\r\n"), encoding) == read(tmp_path, FULL)


def test_a_code_page_is_not_guessed(tmp_path):
    with pytest.raises(CmlptrError, match="line 9 is not UTF-8"):
        read(tmp_path, FULL, "cp1252")


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("", "no list of scenes"),
        ("[scene]\nhsi = 'a'", "no list of scenes"),
        ("[[scenes]]", "did you mean 'scene'"),
        ("version = 2\n" + SCENE, "version is 2"),
        ("rank = 2\n" + SCENE, r"put it under \[defaults\]"),
        ("[[scene]\n", "not valid TOML.*line 1"),
        ("version =\xa01\n", r"the line reads .version =\\xa01"),
        (
            "[defaults]\nrnak = 3\n" + SCENE,
            r"\[defaults\]: unknown key 'rnak'; did you mean 'rank'",
        ),
        ("[defaults]\nrank = 0\n" + SCENE + "rank = 1", r"\[defaults\]: rank must be at least 1"),
        (SCENE + SCENE + "hsi-nodata = 0", "scene 2: unknown key .* 'hsi_nodata'"),
        (SCENE + "msi_scale = '1'", "scene 1: msi_scale must be a number"),
        (SCENE + "co = {COMPRESS = 'JPEG'}", "scene 1: .*COMPRESS=JPEG"),
        (SCENE.replace('msi = "b.tif"', ""), "'msi' is missing"),
        (SCENE.replace('"b.tif"', "[]"), "msi must be text"),
        (SCENE.replace("a.tif", r"C:\new\a.tif"), "single quotes"),
        (SCENE.replace("a.tif", r"C:\new\test.tif"), "single quotes"),
        (SCENE + SCENE, "scene 2: an earlier scene is called"),
        (SCENE + SCENE.replace("c.tif", "x/../c.tif"), "both write"),
        (SCENE + "report = 'c.tif'", "both write"),
        (
            "[defaults]\ncog = true\n" + SCENE.replace("c.tif", "c.zarr"),
            "scene 1: .cog=True. is for",
        ),
        (SCENE.replace("c.tif", "c.nc"), "scene 1: .*would be a GeoTIFF"),
        ("[defaults]\nin_flight = 2\n" + SCENE, "command line, as --in-flight"),
        ("[defaults]\nreport = 'a.html'\n" + SCENE, "one scene's file"),
        (SCENE + SCENE.replace("c.tif", "a.tif"), "would replace the input"),
        (SCENE.replace("c.tif", "jobs.toml"), "would replace the input"),
    ],
)
def test_mistakes_are_placed_and_named(tmp_path, text, message):
    with pytest.raises(CmlptrError, match=rf"jobs\.toml: .*{message}"):
        read(tmp_path, text)


@given(start=st.integers(0, len(FULL)), length=st.integers(0, 12), text=st.text(max_size=4))
def test_a_damaged_file_is_read_or_refused_in_one_line(tmp_path_factory, start, length, text):
    folder = tmp_path_factory.mktemp("damaged")
    try:
        jobs = read(folder, FULL[:start] + text + FULL[start + length :])
    except CmlptrError as error:
        assert "jobs.toml" in str(error) and "\n" not in str(error)
    else:
        assert all(job.output.is_absolute() for job in jobs.values())
