import numpy as np
import pytest

from cmlptr_geo.core.patch import Layer, Patch
from cmlptr_geo.method.calibration.sample import draw


def sample(side, ratio=3, has_data=lambda rows, cols: True):
    asked = []

    def layer(window, step):
        rows, cols = (np.arange(span.start, span.stop, step) for span in window)
        values = np.where(has_data(rows[:, None], cols), 1.0, np.nan)
        return Layer(np.broadcast_to(values, (1, len(rows), len(cols))), rows, cols, (step, step))

    def read(windows, margin):
        asked.extend(windows)
        return [Patch(layer(window, ratio), (layer(window, 1),)) for window in windows]

    return draw(read, (slice(0, side), slice(0, side)), ratio, 1), asked


@pytest.mark.parametrize("side", [1500, 10980])
def test_the_sample_is_bounded_and_spread(side):
    patches, asked = sample(side)
    assert len(asked) == 16
    assert sum(patch.fine[0].values.size for patch in patches) < 170_000
    quarters = {(rows.start * 4 // side, cols.start * 4 // side) for rows, cols in asked}
    assert len(quarters) == 16


def test_a_small_scene_is_taken_whole():
    assert sample(200)[1] == [(slice(0, 200), slice(0, 200))]


def test_a_lone_island_of_data_is_found():
    patches, _ = sample(2000, has_data=lambda rows, cols: (rows > 1950) & (cols < 40))
    assert sum(np.isfinite(patch.fine[0].values).sum() for patch in patches) == 49 * 40


def test_an_empty_scene_gives_no_patch():
    assert sample(1000, has_data=lambda rows, cols: False)[0] == []


def test_scarce_data_give_a_full_sample_in_few_reads():
    patches, asked = sample(6000, has_data=lambda rows, cols: (rows < 330) & (cols > 5600))
    assert sum(np.isfinite(patch.fine[0].values).sum() for patch in patches) > 80_000
    assert len(asked) < 200
