import inspect
import pickle
import pydoc
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from rasterio.crs import CRS

import cmlptr_geo as cg
from cmlptr_geo import CmlptrError, CmlptrWarning
from cmlptr_geo.settings import ClusterSettings, FuseSettings, ReadSettings, WriteSettings

CLASSES = [ReadSettings, FuseSettings, WriteSettings, ClusterSettings]


@pytest.mark.parametrize(
    ("cls", "name", "value", "wanted"),
    [
        (FuseSettings, "method", "best", "'guided' or 'paper'"),
        (FuseSettings, "rank", 0, "at least 1"),
        (FuseSettings, "rank", 2.5, "a whole number"),
        (FuseSettings, "rank", True, "a whole number"),
        (FuseSettings, "rank", "3", "a whole number"),
        (FuseSettings, "rank", 10**400, "a finite number"),
        (FuseSettings, "gamma", 0, "above 0"),
        (FuseSettings, "gamma", None, "a number"),
        (FuseSettings, "gamma", np.nan, "a finite number"),
        (FuseSettings, "psf_fwhm", 30, "at most 8"),
        (FuseSettings, "register", "no", "true or false"),
        (FuseSettings, "srf", " ", "a name or a path"),
        (FuseSettings, "bounds", (0, 0, 1), "four finite numbers"),
        (FuseSettings, "bounds", "1234", "four finite numbers"),
        (FuseSettings, "bounds", (0, 0, np.inf, 1), "four finite numbers"),
        (FuseSettings, "bounds", (0, 5, 1, 4), "left, bottom, right, top, with"),
        (ReadSettings, "wavelengths", [400, -1], "a list of positive numbers"),
        (ReadSettings, "wavelengths", 400, "a list of positive numbers"),
        (ReadSettings, "offset", np.inf, "a finite number"),
        (WriteSettings, "co", ["COMPRESS=ZSTD"], "a table"),
        (ClusterSettings, "memory_limit", "2", "a size of at least"),
        (ClusterSettings, "memory_limit", "plenty", "a size of at least"),
    ],
)
def test_a_bad_value_is_refused_by_name(cls, name, value, wanted):
    with pytest.raises(CmlptrError, match=f"^{name} must be {wanted}.*, not "):
        cls(**{name: value})


@pytest.mark.parametrize(
    ("cls", "name", "value", "plain"),
    [
        (FuseSettings, "rank", np.int64(4), 4),
        (FuseSettings, "tile", 256.0, 256),
        (FuseSettings, "gamma", 1, 1.0),
        (FuseSettings, "method", "Paper", "paper"),
        (FuseSettings, "register", np.False_, False),
        (FuseSettings, "bounds", np.array([0, 1, 2, 3]), (0.0, 1.0, 2.0, 3.0)),
        (FuseSettings, "srf", Path("a.csv"), Path("a.csv")),
        (ReadSettings, "wavelengths", [490, 560.5], (490.0, 560.5)),
        (ReadSettings, "crs", 32633, "EPSG:32633"),
        (ReadSettings, "nodata", -np.inf, -np.inf),
        (WriteSettings, "co", {"zlevel": 1, "bigtiff": True}, {"ZLEVEL": "1", "BIGTIFF": "YES"}),
        (ClusterSettings, "memory_limit", "1.5 GB", 1_500_000_000),
    ],
)
def test_values_become_plain(cls, name, value, plain):
    stored = getattr(cls(**{name: value}), name)
    assert stored == plain
    assert type(stored) is type(plain)


def test_a_crs_object_keeps_its_meaning():
    assert CRS.from_user_input(ReadSettings(crs=CRS.from_epsg(32633)).crs).to_epsg() == 32633


def test_an_unknown_key_gets_the_nearest_name_or_all_of_them():
    with pytest.raises(CmlptrError, match="unknown setting 'PSF-fwmh'; did you mean 'psf_fwhm'"):
        FuseSettings.from_keywords({"PSF-fwmh": 1})
    with pytest.raises(CmlptrError, match="use method, rank, gamma"):
        FuseSettings.from_keywords({"xyz": 1})


def test_a_cluster_is_started_or_joined_but_not_both():
    with pytest.raises(CmlptrError, match="only one"):
        ClusterSettings(workers=2, scheduler="tcp://127.0.0.1:1")


ANYTHING = st.recursive(
    st.none() | st.booleans() | st.integers() | st.floats() | st.text() | st.dates(),
    lambda inner: st.lists(inner, max_size=5) | st.dictionaries(st.text(), inner, max_size=2),
    max_leaves=6,
)


@pytest.mark.parametrize("cls", CLASSES)
@given(value=ANYTHING)
def test_any_value_is_refused_in_one_line_or_stable(cls, value):
    for name in cls.names():
        try:
            settings = cls.from_keywords({name: value})
        except CmlptrError as error:
            assert name in str(error) and "\n" not in str(error)
        else:
            assert repr(cls(**vars(pickle.loads(pickle.dumps(settings))))) == repr(settings)


@pytest.mark.parametrize(
    ("cls", "name", "remedy"),
    [
        (FuseSettings, "psf", "did you mean 'psf_fwhm'"),
        (FuseSettings, "msi_offset", r"open_raster\(path, offset="),
        (FuseSettings, "dtype", "to_geotiff"),
        (FuseSettings, "workers", "distributed.Client"),
        (WriteSettings, "bounds", r"fuse\(\)"),
    ],
)
def test_a_misplaced_keyword_is_shown_its_place(cls, name, remedy):
    with pytest.raises(CmlptrError, match=f"unknown setting '{name}'; .*{remedy}"):
        cls.from_keywords({name: 1})


def test_help_shows_each_keyword_with_its_default_and_meaning():
    assert inspect.signature(cg.fuse).parameters["days"].default == 30
    shown = pydoc.render_doc(cg.fuse)
    assert "psf_fwhm: 'float | None' = None" in shown and "Days to search" in shown


@pytest.mark.parametrize(
    ("written", "shown"),
    [
        (
            "a.tif exists; pass --overwrite to replace",
            "a.tif exists; pass `overwrite=True` to replace",
        ),
        ("--psf-fwhm is 3 (--no-register)", "`psf_fwhm` is 3 (`register=False`)"),
        ("use --dtype float32", 'use `dtype="float32"`'),
        ("give --msi-mask-bits", "give `open_raster(msi, mask_bits=...)`"),
        ("give --hsi-crs or --msi-crs", "give `open_raster(path, crs=...)`"),
        ("give --msi-mask none", 'give `open_raster(msi, mask="none")`'),
        ("a--rank.tif, /data/--tile/b, `rio warp --like`", None),
    ],
)
@pytest.mark.parametrize("kind", [CmlptrError, CmlptrWarning])
def test_messages_name_keywords_in_python(kind, written, shown):
    assert str(pickle.loads(pickle.dumps(kind(written)))) == (shown or written)
