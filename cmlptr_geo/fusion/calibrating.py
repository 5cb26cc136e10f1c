"""Read the calibration sample of a planned fusion, and fit the scene model to it."""

from __future__ import annotations

from dataclasses import replace

from cmlptr_geo.align import mask_warnings
from cmlptr_geo.core.patch import Patch
from cmlptr_geo.fusion.planning import Plan
from cmlptr_geo.method.calibration import sample
from cmlptr_geo.method.calibration.coregistration import SEARCH_RADII, WiderSearchNeeded
from cmlptr_geo.method.calibration.model import Calibration
from cmlptr_geo.method.calibration.scene import best_date, calibrate
from cmlptr_geo.method.numerics.tuning import Tuning
from cmlptr_geo.resources import one_blas_thread


def calibrated(
    plan: Plan, tuning: Tuning, search_radius: int = SEARCH_RADII[0]
) -> tuple[Plan, Calibration]:
    """The plan on the grid of its reference date, the one that agrees best with the cube."""
    first: list[Patch] = []
    pair, ratio, placed = plan.pair, max(plan.pair.ratio), plan
    spread = sample.draw(pair.patches, plan.area, ratio, search_radius, first)
    with one_blas_thread():
        dates = pair.reference_dates
        if (
            spread
            and len(dates) > 1
            and (best := best_date(spread, plan.inputs, dates, search_radius))
        ):
            placed = replace(plan, pair=(pair := pair.with_reference(best)))
            spread, ratio = [patch.with_reference(best) for patch in spread], max(pair.ratio)
            if placed.grid != plan.grid:
                spread = sample.draw(pair.patches, placed.area, ratio, search_radius)
        patches, novelty = sample.with_unusual_places(
            spread, pair.patches, pair.cube_subset, placed.area, ratio, search_radius
        )
        try:
            calibration = calibrate(
                patches, placed.inputs, plan.settings, tuning, search_radius, novelty
            )
        except WiderSearchNeeded:
            return calibrated(plan, tuning, SEARCH_RADII[-1])
    warnings = (*mask_warnings(plan.pair, first), *calibration.warnings)
    return placed, replace(calibration, warnings=warnings)
