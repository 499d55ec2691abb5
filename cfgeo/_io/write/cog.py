"""Turn a tiled scratch GeoTIFF into a cloud-optimised one. It imports little, as it may run in a process of its own."""

import math

import rasterio
import rasterio.shutil
from rasterio.enums import Resampling

CACHE_BYTES = 64 * 2**20  # GDAL's default is 5 % of the machine's memory

_FLOAT_PREDICTOR = 3  # TIFF's code for the one that suits floating-point values


def convert(scratch: str, target: str, threads: int, esri_text: bool, by_band: bool = False) -> None:
    """The overviews are built in the scratch file: the COG driver would take several times the time and memory.

    A series is stored `by_band`, so that one time can be read without unpacking all the others.
    """
    with rasterio.open(scratch) as dataset:
        block = dataset.block_shapes[0][0]
        levels = math.ceil(math.log2(max(dataset.shape) / block))
    with rasterio.Env(GDAL_CACHEMAX=CACHE_BYTES, GDAL_TIFF_OVR_BLOCKSIZE=block):
        if levels > 0:
            with rasterio.open(scratch, "r+") as dataset:
                dataset.build_overviews([2**level for level in range(1, levels + 1)], Resampling.average)
        shared = {"COMPRESS": "DEFLATE", "NUM_THREADS": threads, "BIGTIFF": "IF_SAFER"}
        if esri_text or by_band:  # the COG driver can do neither; these options give the same layout
            layout = {"TILED": "YES", "BLOCKXSIZE": block, "BLOCKYSIZE": block, "COPY_SRC_OVERVIEWS": "YES"}
            packing = {"ZLEVEL": 1, "PREDICTOR": _FLOAT_PREDICTOR, "INTERLEAVE": "BAND" if by_band else "PIXEL"}
            keys = "ESRI_PE" if esri_text else "STANDARD"
            rasterio.shutil.copy(scratch, target, "GTiff", GEOTIFF_KEYS_FLAVOR=keys, **layout, **packing, **shared)
        else:
            rasterio.shutil.copy(scratch, target, "COG", BLOCKSIZE=block, LEVEL=1, PREDICTOR="YES", **shared)
