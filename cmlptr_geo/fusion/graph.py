"""A calibrated fusion, and the Dask graphs of its results."""

from __future__ import annotations

import json
import logging
import math
import warnings
from collections.abc import Callable
from dataclasses import asdict, dataclass, replace
from functools import cached_property
from typing import Any

import dask.array as da
import numpy as np
import xarray as xr
from dask.tokenize import tokenize

from cmlptr_geo._version import __version__
from cmlptr_geo.core.arrays.labelled import label, without_credentials
from cmlptr_geo.core.bands import Bands
from cmlptr_geo.core.factored_array import Factored, FactoredArray
from cmlptr_geo.core.factors import FactoredTile
from cmlptr_geo.core.patch import Patch, Window
from cmlptr_geo.core.stamps import FileStamps
from cmlptr_geo.errors import CmlptrWarning
from cmlptr_geo.fusion.calibrating import calibrated
from cmlptr_geo.fusion.planning import Plan
from cmlptr_geo.method.calibration.model import Calibration
from cmlptr_geo.method.calibration.summary import summarise
from cmlptr_geo.method.calibration.wording import describe
from cmlptr_geo.method.numerics.tuning import Tuning
from cmlptr_geo.method.solver.tile import most_local_rank
from cmlptr_geo.method.tile import SceneModel, factor_patch
from cmlptr_geo.method.uncertainty import UncertaintyModel
from cmlptr_geo.resources import one_blas_thread
from cmlptr_geo.settings import FuseSettings

logger = logging.getLogger(__name__)


@dataclass(frozen=True)
class _BoundModel:
    """A function of a model and a patch. Its token stands for what the model was fitted from."""

    function: Callable[[Any, Patch, Window], Any]
    model: Any
    inputs: FileStamps
    token: str

    def __call__(self, patch: Patch, keep: Window) -> Any:
        self.inputs.check()  # the patch has just been read from them
        return self.function(self.model, patch, keep)

    def __dask_tokenize__(self) -> str:
        return self.token


def _solve(model: SceneModel, patch: Patch, keep: Window) -> FactoredTile | None:
    factors = factor_patch(model, patch, keep)
    return None if factors is None else FactoredTile(model.basis, factors)


@dataclass(frozen=True)
class Fusion:
    """A calibrated plan, from which lazy results are made."""

    plan: Plan
    calibration: Calibration
    tuning: Tuning

    @property
    def warnings(self) -> tuple[str, ...]:
        return (*self.plan.pair.warnings, *self.calibration.warnings)

    @property
    def estimates(self) -> dict[str, Any]:
        names = [*map(without_credentials, self.plan.pair.date_names)]
        return summarise(self.calibration, names, lambda *at: self.plan.grid.transform @ at)

    @property
    def margin(self) -> int:
        """Output pixels past a window, within which the cube's pixels over it are declared."""
        drift = self.calibration.model.observation.geometry.drift
        return math.ceil(drift.bound + max(self.plan.pair.ratio) / 4)

    @property
    def overlap(self) -> int:
        """The plan's, and what moving a band or a date takes from a window's edge."""
        dates = self.calibration.model.observation.dates
        return self.plan.overlap + int(max(np.abs(date.bands.shifts).max() for date in dates))

    @cached_property
    def sample(self) -> list[Patch]:
        """Read again when a verdict is asked for, so that a plain run does not hold its pixels."""
        return self.plan.pair.patches(
            self.calibration.windows, self.margin + math.ceil(max(self.plan.pair.ratio))
        )

    def cube(self) -> xr.DataArray:
        bands, model = self.plan.pair.cube_bands, self.calibration.model
        good = np.isin(np.arange(len(bands)), model.observation.cube.used)
        factored = Factored(
            self._map_tiles(_solve, model, len(bands), "solve"),
            model.basis,
            self.calibration.spectra,
            self.calibration.peak,
            self.plan.stamps,
        )
        return self._labelled(FactoredArray.of(factored), replace(bands, good=good), "fused")

    def uncertainty(self) -> xr.DataArray:
        unknown = np.full(2, np.nan)
        bands = Bands(
            ("rms_error", "disagreement"), unknown, unknown, np.ones(2, bool), (None,) * 2
        )
        data = self._map_tiles(
            UncertaintyModel.uncertainty, self.uncertainty_model, len(bands), "uncertainty"
        )
        array = self._labelled(data, bands, "uncertainty")
        return array.drop_vars(["wavelength", "fwhm"], errors="ignore")

    @cached_property
    def uncertainty_model(self) -> UncertaintyModel:
        plan, guided = self.plan, self.calibration
        if plan.settings.method != "guided":
            settings = replace(plan.settings, method="guided", rank=None)
            guided = calibrated(replace(plan, settings=settings), self.tuning)[1]
        with one_blas_thread():
            return UncertaintyModel.fit(self.sample, guided, self.calibration.model)

    def _map_tiles(
        self, function: Callable[..., Any], model: Any, count: int, name: str
    ) -> da.Array:
        token = tokenize(__version__, name, repr((self._settings, self.tuning)))
        return self.plan.pair.map_tiles(
            _BoundModel(function, model, self.plan.stamps, token),
            tile=self.plan.tile,
            overlap=self.overlap,
            margin=self.margin,
            count=count,
            name=f"cmlptr-{name}",
        )

    @property
    def _settings(self) -> FuseSettings:
        return replace(self.plan.settings, tile=self.plan.tile, overlap=self.plan.overlap)

    def _labelled(self, data: da.Array, bands: Bands, name: str) -> xr.DataArray:
        pair = self.plan.pair
        attrs = {
            "cmlptr_version": __version__,
            "cmlptr_ratio": f"{math.sqrt(math.prod(pair.ratio)):.6g}",
            "cmlptr_settings": without_credentials(json.dumps(asdict(self._settings), default=str)),
            "cmlptr_calibration": json.dumps(self.estimates),
        }
        if pair.input_files:
            # The writers never replace an input, and attributes outlast arithmetic.
            attrs["input_files"] = "\n".join(map(str, pair.input_files))
        grid = pair.grid
        return label(data, bands, grid.transform, grid.crs, attrs, name=name, time=pair.cube_time)


def prepare(plan: Plan, tuning: Tuning | None = None) -> Fusion:
    """Fit what all tiles share. Estimates are logged, and their warnings raised.

    The fusion's own plan is led by the date that agrees best with the cube, and has its grid.
    """
    tuning = tuning or Tuning()
    plan, calibration = calibrated(plan, tuning)
    most = most_local_rank(len(calibration.fine_bands))
    rank = plan.settings.rank or 0
    if plan.settings.method == "paper" and rank > most and plan.tile_count > 1:
        seams = (
            f"at --rank {rank}, above {most}, the paper's prior decides whole components tile"
            " by tile, so seams may show; lower it, or give a --tile that holds the scene"
        )
        calibration = replace(calibration, warnings=(*calibration.warnings, seams))
    fusion = Fusion(plan, calibration, tuning)
    for line in describe(fusion.estimates):
        logger.info(line)
    for message in calibration.warnings:
        warnings.warn(message, CmlptrWarning, stacklevel=3)
    return fusion
