from pathlib import Path

import psutil
import pytest
import rioxarray

import cmlptr_geo as cg
from cmlptr_geo import CmlptrError
from cmlptr_geo.readers import open_raster
from cmlptr_geo.settings import WriteSettings
from cmlptr_geo.writers import check_target, replacing
from tests.jobs.commands import names_in
from tests.scenes import make_scene
from tests.writers.arrays import assert_holds, files_of, labelled, pixels, stop_after, write

OVERWRITE = WriteSettings(overwrite=True)
RAW_HEADER = "ENVI\nfile type = ENVI Standard\n"


def test_an_output_is_replaced_only_on_request(target):
    write(labelled(pixels()), target)
    with pytest.raises(CmlptrError, match="overwrite=True"):
        write(labelled(pixels(seed=1)), target)
    assert_holds(target, pixels())
    write(labelled(pixels((70, 80), seed=1)), target, overwrite=True)
    assert_holds(target, pixels((70, 80), seed=1))
    assert names_in(target.parent) == files_of(target)


def test_a_file_that_appears_during_the_run_is_spared(tmp_path):
    path = tmp_path / "out.tif"
    with pytest.raises(CmlptrError, match="overwrite=True"):
        write(labelled(pixels()), path, lambda *_: path.write_text("theirs"))
    assert path.read_text() == "theirs"


def test_sidecars_last_as_long_as_their_image(tmp_path):
    path = write(labelled(pixels()), tmp_path / "out.tif", envi_header=True, stac=True)
    for suffix in (".aux.xml", ".ovr", ".msk"):
        (tmp_path / f"out.tif{suffix}").touch()
    before = {file: file.read_bytes() for file in tmp_path.iterdir()}
    with pytest.raises(KeyboardInterrupt):
        write(labelled(pixels(seed=1)), path, stop_after(2), overwrite=True)
    assert {file: file.read_bytes() for file in before} == before
    with pytest.warns(cg.CmlptrWarning, match="discarded"):
        write(labelled(pixels(seed=1)), path, overwrite=True)
    assert names_in(tmp_path) == files_of(path)


@pytest.mark.parametrize(
    ("name", "text", "option"),
    [("scene.hdr", RAW_HEADER, "envi_header"), ("scene.stac.json", "{}", "stac")],
)
def test_another_images_description_is_spared(tmp_path, name, text, option):
    (tmp_path / name).write_text(text)
    path = write(labelled(pixels()), tmp_path / "scene.tif")
    with pytest.raises(CmlptrError, match="another image"):
        write(labelled(pixels()), path, overwrite=True, **{option: True})
    assert (tmp_path / name).read_text() == text


def test_an_inputs_files_are_never_stale_sidecars(tmp_path):
    source = write(labelled(pixels()), tmp_path / "scene.tiff", envi_header=True)
    mask = tmp_path / "scene.tif.msk"
    mask.touch()
    array = labelled(pixels(), input_files=f"{source}\n{mask}")
    write(array, tmp_path / "scene.tif")
    assert names_in(tmp_path) == [f"scene.{e}" for e in ("hdr", "qml", "tif", "tif.msk", "tiff")]


@pytest.mark.parametrize("link", ["symlink_to", "hardlink_to"])
def test_never_over_an_input_under_another_name(tmp_path, link):
    source, alias = tmp_path / "in.tif", tmp_path / "alias.tif"
    source.touch()
    getattr(alias, link)(source)
    for output, given in ((source, source), (alias, source), (source, alias)):
        with pytest.raises(CmlptrError, match="the input"):
            check_target(output, OVERWRITE, [given])


def test_never_over_the_file_that_rioxarray_is_reading(tmp_path):
    path = write(labelled(pixels()), tmp_path / "in.tif")
    with pytest.raises(CmlptrError, match="the input"):
        write(rioxarray.open_rasterio(path), path, overwrite=True)


def test_never_over_the_source_of_a_derived_array(tmp_path):
    path = write(labelled(pixels()), tmp_path / "in.tif")
    with pytest.raises(CmlptrError, match="the input"):
        write(2 * open_raster(path), path, overwrite=True)


def test_an_input_folder_may_hold_the_output_unless_it_is_a_store(tmp_path):
    array = labelled(pixels(), source=str(tmp_path))
    path = write(array, tmp_path / "out.tif")
    assert_holds(write(array, path, overwrite=True), pixels())
    (tmp_path / "zarr.json").touch()
    with pytest.raises(CmlptrError, match="the input"):
        write(array, path, overwrite=True)


def test_only_a_store_without_inputs_makes_way_for_zarr(tmp_path):
    store = tmp_path / "out.zarr"
    store.mkdir()
    (store / "cube.tif").touch()
    with pytest.raises(CmlptrError, match="not a Zarr store"):
        check_target(store, OVERWRITE, [])
    (store / ".zgroup").touch()
    check_target(store, OVERWRITE, [])
    with pytest.raises(CmlptrError, match="the input"):
        check_target(store, OVERWRITE, [store / "cube.tif"])
    with pytest.raises(CmlptrError, match="`cog=True` is for GeoTIFF"):
        check_target(store, WriteSettings(cog=True), [])


@pytest.mark.parametrize(
    ("name", "message"),
    [("missing/out.tif", "no folder"), (".", "is a folder"), ("x" * 250 + ".tif", "too long")],
    ids=["missing", "folder", "long"],
)
def test_impossible_places(tmp_path, name, message):
    with pytest.raises(CmlptrError, match=message):
        check_target(tmp_path / name, OVERWRITE, [])


def test_a_url_is_refused_without_its_password():
    with pytest.raises(CmlptrError, match=r"to s3://bucket/out\.tif; write to a local path"):
        check_target("s3://me:secret@bucket/out.tif", OVERWRITE, [])


def test_a_users_folder_is_not_taken_for_a_workspace(target):
    folder = target.with_name(target.name + ".partial")
    folder.mkdir()
    (folder / "notes.txt").touch()
    with pytest.raises(CmlptrError, match="in the way"):
        write(labelled(pixels()), target)
    assert names_in(folder) == ["notes.txt"]


def test_replacing_swaps_whole_files_only(tmp_path):
    path = tmp_path / "report.html"
    path.write_text("old")
    with pytest.raises(RuntimeError), replacing(path) as temporary:
        temporary.write_text("half")
        raise RuntimeError
    assert (names_in(tmp_path), path.read_text()) == ([path.name], "old")
    with replacing(path) as temporary:
        temporary.write_text("new")
    assert (names_in(tmp_path), path.read_text()) == ([path.name], "new")


def test_never_over_an_input_of_a_fusion_after_arithmetic(tmp_path):
    hsi, msi = make_scene((48, 48), bands=12).save(tmp_path)
    percent = 100 * cg.fuse(hsi, msi, method="paper")
    for path in (hsi, msi):
        with pytest.raises(CmlptrError, match="would change the input"):
            percent.cmlptr.to_geotiff(path, overwrite=True)


def test_where_open_files_stay_put_as_on_windows(tmp_path, monkeypatch):
    def unless_open(action):
        def guarded(path, *others, **options):
            opened = {Path(file.path) for file in psutil.Process().open_files()}
            if opened & {path, *others}:
                raise PermissionError(13, "in use")
            return action(path, *others, **options)

        return guarded

    for name in ("unlink", "replace"):
        monkeypatch.setattr(Path, name, unless_open(getattr(Path, name)))
    path = write(labelled(pixels()), tmp_path / "out.tif")
    assert names_in(tmp_path) == files_of(path)
    with path.open("rb"), pytest.raises(CmlptrError, match="close it in other programs"):
        write(labelled(pixels()), path, stop_after(0), overwrite=True)
