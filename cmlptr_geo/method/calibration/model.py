"""Fits the fusion method to an observed sample, and gathers what the calibration found."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import reduce

import numpy as np

from cmlptr_geo.core.bands import Bands
from cmlptr_geo.core.patch import Layer, Patch, Window
from cmlptr_geo.method.calibration.coregistration import (
    Registration,
)
from cmlptr_geo.method.calibration.cube_sample import (
    PairMetadata,
)
from cmlptr_geo.method.guided.learning import Radiometry
from cmlptr_geo.method.guided.method import GuidedMethod
from cmlptr_geo.method.guided.observed import Observed
from cmlptr_geo.method.guided.regional import RegionalModel, UnusualWindow, fit_regions
from cmlptr_geo.method.numerics.filters import sum_of_squares
from cmlptr_geo.method.numerics.statistics import subsample
from cmlptr_geo.method.numerics.tuning import Tuning
from cmlptr_geo.method.observation import ObservationModel
from cmlptr_geo.method.paper import PaperMethod
from cmlptr_geo.method.spatial.degradation import Geometry
from cmlptr_geo.method.tile import SceneModel
from cmlptr_geo.settings import FuseSettings

# Below this share of the cube's detail explained, the result is little sharper than the cube.
# The share is doubled if less than the second value of the finest detail is kept.
_WEAK, _LITTLE_KEPT = 0.25, 0.1


@dataclass(frozen=True)
class SampleWindow:
    cube: Layer
    fine: Layer
    seen: Observed
    novelty: float  # what its spectra add to the sample's log determinant; 0 for a spread window

    @property
    def window(self) -> Window:
        return Patch(self.cube, (self.fine,)).window


@dataclass(frozen=True)
class LocalEstimate:
    """What holds in one window of the sample. Lengths are in fine pixels."""

    window: Window
    shift: np.ndarray  # (2,): the mean, with drift and dense field
    field_rms: float
    explained: float | None  # the share of the cube's detail
    unusual: bool  # it was sampled for its unusual spectra
    own_model: bool


@dataclass(frozen=True)
class Calibration:
    model: SceneModel
    fine_bands: Bands  # those of the reference date that the model uses, in its order
    measured: Geometry | None  # applied or not; None if it could not be estimated
    step: tuple[float, float]  # the size of a coarse pixel, in fine ones
    spectra: np.ndarray  # (all the cube's bands, n): some of the sample's, the brightest too
    warnings: tuple[str, ...]
    native_noise: np.ndarray  # of the fine bands, in their own units and at their own resolution
    faults: np.ndarray  # for each band of the cube in use, the sample's share of repaired values
    places: tuple[LocalEstimate, ...]

    @property
    def windows(self) -> list[Window]:
        return [place.window for place in self.places]

    @property
    def peak(self) -> float:
        return float(np.nanmax(np.abs(self.spectra)))


def _local_estimate(
    model: SceneModel, part: SampleWindow, explained: float | None
) -> LocalEstimate:
    geometry, seen = model.observation.geometry, part.seen
    cube = geometry.over(part.cube, part.fine)
    field = seen.degradation.centres - geometry.degradation(cube, part.fine).centres
    field = field[:, seen.cube_valid]
    return LocalEstimate(
        part.window,
        geometry.drift(cube.rows.mean(), cube.cols.mean()) + field.mean(1),
        float(np.sqrt(sum_of_squares(field).mean())),
        explained,
        part.novelty > 0,
        any(part.window in region.windows for region in model.regions),
    )


def fit_model(
    observation: ObservationModel,
    windows: Sequence[SampleWindow],
    noise: np.ndarray,
    faults: np.ndarray,
    found: Registration,
    inputs: PairMetadata,
    settings: FuseSettings,
    tuning: Tuning,
) -> Calibration:
    """`noise` is that of the reference date's standardised bands."""
    seen = [part.seen for part in windows]
    explained: Sequence[float | None] = [None] * len(windows)
    regions: tuple[RegionalModel, ...] = ()
    bands, warnings = reduce(Bands.joined, inputs.date_bands[0]), list(found.warnings)
    cube, reference = observation.cube, observation.dates[0]
    spectra = cube.restored(np.hstack([part.cube[:, part.cube_valid] for part in seen]))
    method: GuidedMethod | PaperMethod
    if settings.method == "paper":
        method = PaperMethod.fit(observation, seen, spectra, noise, settings.rank)
        if method.relative_error > 1:
            warnings.append(
                f"--method paper is likely to be worse than cubic upsampling here: at rank "
                f"{method.basis.shape[1]}, the bands of {inputs.date_names[0]} do not determine "
                f"the spectra of {inputs.cube_name}; use the default method"
            )
        own = np.column_stack([method.basis, np.zeros(len(spectra))])
    else:
        responses, zero = reference.responses, cube.zero
        dark = responses.matrix @ zero + responses.offset
        measuring = responses.matrix[responses.measuring]
        radiometry = Radiometry(
            measuring, zero, dark, observation.noise, noise, _relevance(observation)
        )
        method = GuidedMethod.fit(seen, radiometry, settings.rank, tuning)
        explained = shares = method.explained_by_window.tolist()
        unusual = [
            UnusualWindow(part.window, part.seen, part.novelty, share)
            for part, share in zip(windows, shares, strict=True)
            if part.novelty
        ]
        regions = fit_regions(method, unusual if tuning.regions else [], radiometry, settings.rank)
        if found.measured and method.explained < _WEAK * (1 + (method.kept < _LITTLE_KEPT)):
            warnings.append(
                f"the result is smooth: {inputs.date_names[0]} explains {method.explained:.0%} of "
                f"the detail between the pixels of {inputs.cube_name}, and about {method.kept:.0%} "
                "of its own finest detail is used; a fine image nearer in date may do better"
            )
        own = np.column_stack([cube.spread[:, None] * method.subspace.synthesis, cube.mean])

    def in_all_bands(values: np.ndarray) -> np.ndarray:
        result = np.full((len(inputs.cube_bands), values.shape[1]), np.nan, np.float32)
        result[cube.used] = values
        return result

    brightest = spectra[:, [np.abs(spectra).max(0).argmax()]]
    lost = _lost(inputs.cube_name, inputs.cube_bands, cube.used, "become flagged nodata")
    lost += _lost(inputs.date_names[0], bands, reference.bands.scaling.used, "not used")
    model = SceneModel(observation, method, settings.gamma, in_all_bands(own), {0: ()}, regions)
    return Calibration(
        model,
        bands.take(reference.bands.scaling.used),
        found.measured,
        seen[0].degradation.step,
        in_all_bands(np.hstack([brightest, subsample(spectra, 2000)])),
        (*warnings, *lost),
        noise * reference.bands.scaling.spread,
        faults,
        tuple(_local_estimate(model, *both) for both in zip(windows, explained, strict=True)),
    )


def _relevance(observation: ObservationModel) -> np.ndarray:
    gains = np.sqrt(np.maximum([date.weight - 1 for date in observation.dates], 1e-3))
    return np.repeat(gains / gains.max(), [len(date.bands.shifts) for date in observation.dates])


def _lost(name: str, bands: Bands, used: np.ndarray, fate: str) -> list[str]:
    if not len(lost := np.setdiff1d(np.flatnonzero(bands.good), used)):
        return []
    runs = np.split(lost, np.flatnonzero(np.diff(lost) > 1) + 1)
    spans = (dict.fromkeys([bands.names[run[0]], bands.names[run[-1]]]) for run in runs)
    return [
        f"these bands of {name} are empty or constant, and {fate}: "
        + ", ".join(map(" to ".join, spans))
    ]
