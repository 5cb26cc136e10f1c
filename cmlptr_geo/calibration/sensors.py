"""Estimates how the two images relate: optics, responses and noise."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from cmlptr_geo.calibration import noise
from cmlptr_geo.calibration.cells import cut
from cmlptr_geo.calibration.optics import Placement, fit_optics, fit_own_optics
from cmlptr_geo.calibration.pixels import Pixels
from cmlptr_geo.calibration.radiometry import fit_radiometry
from cmlptr_geo.calibration.response import Declared
from cmlptr_geo.calibration.scaling import fit_scaling
from cmlptr_geo.errors import CmlptrError
from cmlptr_geo.imagery.bands import Bands
from cmlptr_geo.imagery.patch import Layer
from cmlptr_geo.model.scene import Sensors
from cmlptr_geo.model.tile import Observed, observe
from cmlptr_geo.settings import FuseSettings

# A tolerance that no misfit reaches: bands of one sensor were recorded at the same moment.
_NEVER = 1e6


@dataclass(frozen=True)
class Inputs:
    """What the metadata say of a pair."""

    names: tuple[str, str]
    cube_bands: Bands
    fine_bands: tuple[Bands, ...]  # one for each layer

    def nothing_shared(self) -> CmlptrError:
        return CmlptrError(
            f"{self.names[0]} and {self.names[1]} have no valid pixel in common; check their "
            "nodata values and masks (--hsi-nodata, --msi-nodata, --hsi-mask, --msi-mask)"
        )


@dataclass(frozen=True)
class Survey:
    sensors: Sensors
    declared: Declared
    placement: Placement
    seen: list[Observed]  # the sample, as those sensors show it


def fit_sensors(
    pairs: Sequence[tuple[Layer, Layer]], inputs: Inputs, settings: FuseSettings, one_sensor: bool
) -> Survey:
    """From (coarse, fine) layers. With `one_sensor`, both are layers of the fine image."""
    if not pairs:
        raise inputs.nothing_shared()
    cube = fit_scaling([coarse for coarse, _ in pairs])
    fine = fit_scaling([fine for _, fine in pairs])
    if not len(cube.used) or not len(fine.used):
        raise inputs.nothing_shared()

    cells, step = cut(pairs, cube, fine), pairs[0][0].step
    if one_sensor:
        declared = Declared.unrelated(len(fine.used), len(cube.used))
        placement = fit_own_optics(cells, step, declared)
    else:
        bands, wavelength = inputs.fine_bands[0].take(fine.used), inputs.cube_bands.wavelength
        declared = Declared.of(bands, wavelength[cube.used], settings.srf is not None)
        placement = fit_optics(cells, step, declared, inputs.names, settings)

    aligned = applied = Pixels.gather(pairs, cube, fine, placement.optics)
    if applied is None:
        raise inputs.nothing_shared()
    # Responses and noise show best where the images line up, whatever optics are then used.
    if placement.measured and placement.measured is not placement.optics:
        aligned = Pixels.gather(pairs, cube, fine, placement.measured)
    radiometry = fit_radiometry(aligned or applied, applied, declared, cube.spread)

    agreement = radiometry.agreement
    if one_sensor:
        agreement = replace(agreement, tolerance=np.full_like(agreement.tolerance, _NEVER))
    # Noise in the fine image would show, blurred, as a misfit to the cube, and that bounds it.
    passed = np.prod([np.square(blur.taps(np.zeros(1))[1]).sum() for blur in placement.optics.blur])
    most_noise = np.sqrt(radiometry.misfit / passed)
    sensors = Sensors(cube, fine, placement.optics, agreement, radiometry.cube_noise, most_noise)
    seen = [part for pair in pairs if (part := observe(sensors, *pair))]
    if not seen:
        raise inputs.nothing_shared()
    return Survey(_with_noise(sensors, seen, one_sensor), declared, placement, seen)


def _with_noise(sensors: Sensors, seen: Sequence[Observed], one_sensor: bool) -> Sensors:
    apparent = noise.fine_noise([(part.images.fine, part.unchanged) for part in seen])
    fine_noise, cube_noise = np.minimum(apparent, sensors.fine_noise), sensors.cube_noise
    if one_sensor:
        # Among so few bands, what one band alone sees would pass for noise. The larger pixels
        # of a sensor are taken to be no noisier than its small ones.
        fine, cube = (np.hypot(each.mean / each.spread, 1) for each in (sensors.fine, sensors.cube))
        cube_noise = np.minimum(cube_noise, np.median(fine_noise / fine) * cube)
    return replace(sensors, cube_noise=cube_noise, fine_noise=fine_noise)
