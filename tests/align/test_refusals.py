import dask.array as da
import numpy as np
import pytest

from cmlptr_geo import CmlptrError
from tests.align.helpers import aligned

LOCAL = 'LOCAL_CS["bench",UNIT["metre",1]]'

REFUSALS = {
    "do not overlap.*EPSG:32633": lambda h, m: (h, m.assign_coords(x=m.x + 5000)),
    "do not overlap.*EPSG:32610": lambda h, m: (h.rio.write_crs(32610), m),
    "no transformation.*crs=": lambda h, m: (h.rio.write_crs(LOCAL), m),
    "swapped": lambda h, m: (m.drop_vars("wavelength"), h),
    "no wavelengths; .*hsi, wavelengths=": lambda h, m: (
        h.drop_vars("wavelength"),
        m,
    ),
    "no wavelengths for 2 of its 12": lambda h, m: (
        h.assign_coords(wavelength=h.wavelength.where(h.band > 2)),
        m,
    ),
    "the cube has no coordinate system.*hsi, crs=": lambda h, m: (h.drop_vars("spatial_ref"), m),
    "s2.tif has no coordinate system.*msi, crs=": lambda h, m: (
        h,
        m.drop_vars("spatial_ref").assign_attrs(source="s2.tif"),
    ),
    "no good band": lambda h, m: (h.assign_coords(good=h.band < 0), m),
    "not evenly spaced along x": lambda h, m: (h, m[:, :, [0, 1, 2, 9]]),
    "is empty": lambda h, m: (h[:, :0], m),
    "needs y and x": lambda h, m: (h[:, 0], m),
    "complex": lambda h, m: (h.astype(complex), m),
    "12 bands but 2 values": lambda h, m: (h.assign_attrs(scales=(1, 2)), m),
    "is a ndarray": lambda h, m: (np.ones((3, 4, 4)), m),
    "an empty list": lambda h, m: (h, []),
}


def unreadable(array):
    def fail():
        raise AssertionError("a pixel was read")

    chunks = [(size,) for size in array.shape]
    return array.copy(data=da.map_blocks(fail, chunks=chunks, meta=array.values[:0, :0, :0]))


@pytest.mark.parametrize("message", REFUSALS)
def test_a_pair_is_refused_in_one_line_from_metadata(scene, message):
    with pytest.raises(CmlptrError, match=message) as refusal:
        aligned(*REFUSALS[message](unreadable(scene.hsi), unreadable(scene.msi)))
    assert "\n" not in str(refusal.value)


def test_a_cube_that_is_no_coarser_is_refused(scene):
    with pytest.raises(CmlptrError, match=r"no coarser.* 1 times"):
        aligned(scene.hsi, scene.msi[:, 1::3, 1::3])


def test_bounds_outside_the_overlap_are_refused_with_the_overlap(scene):
    with pytest.raises(CmlptrError, match=r"`bounds` 13 52 14 53 .* 380000 5819280 380900 5820000"):
        aligned(scene.hsi, scene.msi, bounds=(13, 52, 14, 53))


def test_the_rank_may_reach_the_band_count_but_not_pass_it(scene):
    aligned(scene.hsi, scene.msi, rank=12)
    with pytest.raises(CmlptrError, match=r"`rank` is 13.*12 good bands"):
        aligned(scene.hsi, scene.msi, rank=13)
