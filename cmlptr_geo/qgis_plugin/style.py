"""How the result and its uncertainty appear on the map."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

from qgis.core import (
    QgsColorRampShader,
    QgsProcessingContext,
    QgsProcessingLayerPostProcessorInterface,
    QgsProject,
    QgsRasterLayer,
    QgsSingleBandPseudoColorRenderer,
    QgsStyle,
)

_RAMP = "Magma"
_QUANTILES = 0.02, 0.98
_SAMPLE_PIXELS = 250_000


class LayerStyle(QgsProcessingLayerPostProcessorInterface):
    """Calls `apply` on a layer once QGIS has added it to the project."""

    _alive: list[LayerStyle] = []  # noqa: RUF012 (QGIS keeps no Python reference to one)

    def __init__(self, apply: Callable[[QgsRasterLayer, QgsProject], None]) -> None:
        super().__init__()
        self._apply = apply
        self._alive.append(self)

    def postProcessLayer(
        self, layer: QgsRasterLayer, context: QgsProcessingContext, _: Any
    ) -> None:
        self._apply(layer, context.project() or QgsProject.instance())
        layer.triggerRepaint()


def true_colour(layer: QgsRasterLayer, _: QgsProject) -> None:
    """Processing does not read the .qml file beside an output by itself."""
    layer.loadDefaultStyle()


def error_colours(layer: QgsRasterLayer, project: QgsProject) -> None:
    """Colour the predicted error, and untick the layer so that it does not hide the result."""
    provider = layer.dataProvider()
    low, high = provider.cumulativeCut(1, *_QUANTILES, sampleSize=_SAMPLE_PIXELS)
    ramp = QgsStyle.defaultStyle().colorRamp(_RAMP)
    if ramp is not None and high > low:
        renderer = QgsSingleBandPseudoColorRenderer(provider, 1)
        renderer.setClassificationMin(low)
        renderer.setClassificationMax(high)
        renderer.createShader(ramp, QgsColorRampShader.Interpolated)
        layer.setRenderer(renderer)
    if (entry := project.layerTreeRoot().findLayer(layer)) is not None:
        entry.setItemVisibilityChecked(False)
