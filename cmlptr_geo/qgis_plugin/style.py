"""How the uncertainty appears on the map. The result has a style of its own, in its .qml file."""

from __future__ import annotations

from typing import Any

from qgis.core import (
    QgsColorRampShader,
    QgsProcessingContext,
    QgsProcessingLayerPostProcessorInterface,
    QgsRasterLayer,
    QgsSingleBandPseudoColorRenderer,
    QgsStyle,
)

_RAMP = "Magma"
_HIGHEST_QUANTILE = 0.98
_SAMPLE_PIXELS = 250_000


class UncertaintyStyle(QgsProcessingLayerPostProcessorInterface):
    """Colours the predicted error, and unticks the layer so that it does not hide the result."""

    _alive: list[UncertaintyStyle] = []  # noqa: RUF012 (QGIS keeps no Python reference to one)

    def __init__(self) -> None:
        super().__init__()
        self._alive.append(self)

    def postProcessLayer(
        self, layer: QgsRasterLayer, context: QgsProcessingContext, _: Any
    ) -> None:
        provider = layer.dataProvider()
        highest = provider.cumulativeCut(1, 0, _HIGHEST_QUANTILE, sampleSize=_SAMPLE_PIXELS)[1]
        ramp = QgsStyle.defaultStyle().colorRamp(_RAMP)
        if ramp is not None and highest > 0:
            renderer = QgsSingleBandPseudoColorRenderer(provider, 1)
            renderer.setClassificationMin(0)
            renderer.setClassificationMax(highest)
            renderer.createShader(ramp, QgsColorRampShader.Interpolated)
            layer.setRenderer(renderer)
        project = context.project()
        if project and (entry := project.layerTreeRoot().findLayer(layer)) is not None:
            entry.setItemVisibilityChecked(False)
