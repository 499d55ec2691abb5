"""QGIS's layers as files that cfgeo can read."""

from __future__ import annotations

import os

from qgis.core import (
    QgsCoordinateTransformContext,
    QgsFeatureRequest,
    QgsProcessingException,
    QgsProcessingFeatureSource,
    QgsProcessingFeedback,
    QgsProcessingUtils,
    QgsRasterLayer,
    QgsVectorFileWriter,
    QgsWkbTypes,
)


def write_features(source: QgsProcessingFeatureSource, stem: str, feedback: QgsProcessingFeedback) -> str:
    """A copy of just what QGIS would process: the selection, through any filter, with unsaved edits and joins."""
    name = source.sourceName()
    if not source.sourceCrs().isValid():
        raise QgsProcessingException(f"The layer {name} has no CRS. Set it under Layer > Set CRS of Layer(s).")
    path = QgsProcessingUtils.generateTempFilename(f"{stem}.gpkg")
    fields = source.fields()
    options = QgsVectorFileWriter.SaveVectorOptions()
    options.driverName = "GPKG"
    # A field called fid would become the key, which must be unique, and would then be no column.
    taken = [field.lower() for field in fields.names()]
    options.layerOptions = [f"FID={_free('fid', taken)}", f"GEOMETRY_NAME={_free('geom', taken)}", "SPATIAL_INDEX=NO"]
    kind = QgsWkbTypes.linearType(source.wkbType())
    writer = QgsVectorFileWriter.create(
        path, fields, kind, source.sourceCrs(), QgsCoordinateTransformContext(), options
    )
    try:
        count = _copy(source, writer, feedback)
    finally:
        del writer  # which is what closes the file
    if not count:
        raise QgsProcessingException(f"The layer {name} has no features, or none is selected or passes its filter.")
    feedback.pushInfo(f"{name}: {count:,} features")
    return path


def raster_path(layer: QgsRasterLayer) -> str:
    """cfgeo reads the file itself, so it must say what QGIS shows."""
    source = layer.source()
    if layer.providerType() != "gdal" or not (os.path.exists(source) or source.upper().startswith("NETCDF:")):
        problem = "is not a file on this computer"
    elif layer.crs() != layer.dataProvider().crs():
        problem = "has been given another CRS in QGIS than its file has"
    elif any(layer.dataProvider().userNoDataValues(band + 1) for band in range(layer.bandCount())):
        problem = "has no-data values in QGIS that its file lacks"
    else:
        return os.path.abspath(source) if os.path.exists(source) else source
    raise QgsProcessingException(f"The raster {layer.name()} {problem}. Save it as a GeoTIFF with Export > Save As.")


def _copy(source: QgsProcessingFeatureSource, writer: QgsVectorFileWriter, feedback: QgsProcessingFeedback) -> int:
    count = 0
    # cfgeo has its own rules for invalid shapes, and QGIS's might skip a feature without a word.
    for feature in source.getFeatures(QgsFeatureRequest(), QgsProcessingFeatureSource.FlagSkipGeometryValidityChecks):
        if feedback.isCanceled():
            raise QgsProcessingException("Cancelled.")
        if feature.hasGeometry() and feature.geometry().requiresConversionToStraightSegments():
            shape = feature.geometry()
            shape.convertToStraightSegment()
            feature.setGeometry(shape)
        if writer.hasError() or not writer.addFeature(feature):
            raise QgsProcessingException(
                f"The layer {source.sourceName()} could not be copied: {writer.errorMessage()}"
            )
        count += 1
    return count


def _free(name: str, taken: list[str]) -> str:
    while name in taken:
        name += "_"
    return name
