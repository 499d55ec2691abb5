"""Turn a tiled scratch GeoTIFF into a cloud-optimised one. It imports little, as it may run in a process of its own."""

import math

import rasterio
import rasterio.shutil
from rasterio.enums import Resampling

CACHE_BYTES = 64 * 2**20  # GDAL's default is 5 % of the machine's memory


def convert(scratch: str, target: str, threads: int) -> None:
    """The overviews are built in the scratch file: the COG driver would take several times the time and memory."""
    with rasterio.open(scratch) as dataset:
        block = dataset.block_shapes[0][0]
        levels = math.ceil(math.log2(max(dataset.shape) / block))
    with rasterio.Env(GDAL_CACHEMAX=CACHE_BYTES, GDAL_TIFF_OVR_BLOCKSIZE=block):
        if levels > 0:
            with rasterio.open(scratch, "r+") as dataset:
                dataset.build_overviews([2**level for level in range(1, levels + 1)], Resampling.average)
        compression = {"COMPRESS": "DEFLATE", "LEVEL": 1, "PREDICTOR": "YES", "NUM_THREADS": threads}
        rasterio.shutil.copy(scratch, target, driver="COG", BLOCKSIZE=block, BIGTIFF="IF_SAFER", **compression)
