import warnings

import numpy as np
import pytest
import rasterio

from cmlptr_geo import CmlptrError, CmlptrWarning
from cmlptr_geo.writers.quantise import OutOfRange, Storage, scale_for
from tests.jobs.commands import names_in
from tests.writers.arrays import assert_holds, labelled, pixels, write


@pytest.mark.parametrize(("peak", "scale"), [(0.05, 1e-4), (1.3, 1e-4), (255, 0.1), (10_000, 1)])
def test_usual_data_get_their_usual_scale(peak, scale):
    assert scale_for(peak) == scale


@pytest.mark.parametrize("magnitude", [1e-12, 1e-3, -7, 65_535, 1e20])
def test_without_a_hint_the_data_set_the_scale(tmp_path, magnitude):
    values = pixels() * np.float32(magnitude)
    array = labelled(values)
    with warnings.catch_warnings(action="error", category=CmlptrWarning):
        path = write(array, tmp_path / "out.tif", peak=None, dtype="int16")
    with rasterio.open(path) as image:
        step = image.scales[0]
    assert step < abs(magnitude) / 1500
    assert_holds(path, values, step)


@pytest.mark.parametrize("outlier", [40.0, -3.2768])
def test_a_value_past_the_range_widens_the_scale(target, outlier):
    values = pixels()
    values[1, 90, 140] = outlier
    with pytest.warns(CmlptrWarning, match="do not fit int16"):
        write(labelled(values), target, dtype="int16")
    assert_holds(target, values, 0.01 if outlier > 0 else 0.001)


def test_the_ends_of_the_range_are_data_and_one_more_is_not():
    stored = Storage("int16").stored(np.array([[[32767, -32767, np.nan]]], "float32"))
    assert stored.tolist() == [[[32767, -32767, -32768]]]
    with pytest.raises(OutOfRange):
        Storage("int16").stored(np.array([[[0, -32767.6, np.nan]]], "float32"))


@pytest.mark.filterwarnings("ignore::cmlptr_geo.CmlptrWarning")
def test_infinity_is_refused(target):
    values = pixels()
    values[0, 99, 0] = np.inf
    with pytest.raises(CmlptrError, match="infinite"):
        write(labelled(values), target, dtype="int16")
    assert target.name not in names_in(target.parent)
