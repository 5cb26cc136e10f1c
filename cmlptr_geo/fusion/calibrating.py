"""Read the calibration sample of a planned fusion, and fit the scene model to it."""

from __future__ import annotations

from dataclasses import replace

from cmlptr_geo.align import mask_warnings
from cmlptr_geo.core.patch import Patch
from cmlptr_geo.fusion.planning import Plan
from cmlptr_geo.method.calibration.coregistration import REACHES, FurtherAfield
from cmlptr_geo.method.calibration.scene import Calibration, best_date, calibrate
from cmlptr_geo.method.numerics.tuning import Tuning
from cmlptr_geo.resources import one_blas_thread


def calibrated(plan: Plan, tuning: Tuning, reach: int = REACHES[0]) -> tuple[Plan, Calibration]:
    first: list[Patch] = []
    patches, led = plan.sample(reach, first), plan
    with one_blas_thread():
        leaders = plan.pair.reference_dates
        if (
            patches
            and len(leaders) > 1
            and (best := best_date(patches, plan.inputs, leaders, reach))
        ):
            led = replace(plan, pair=plan.pair.with_reference(best))
            patches = [patch.led_by(best) for patch in patches]
            if led.grid != plan.grid:
                patches = led.sample(reach)
        try:
            calibration = calibrate(patches, led.inputs, plan.settings, tuning, reach)
        except FurtherAfield:
            return calibrated(plan, tuning, REACHES[-1])
    return led, replace(
        calibration, warnings=(*mask_warnings(plan.pair, first), *calibration.warnings)
    )
