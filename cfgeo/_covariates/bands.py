"""One band of a raster, wherever it is kept: in a file, in an open dataset, or in an array."""

import warnings
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any, Protocol, Self

import numpy as np
from numpy.typing import NDArray

from cfgeo._covariates.frame import Frame
from cfgeo._covariates.gaps import with_gaps
from cfgeo._covariates.legends import Legend, dataset_legend
from cfgeo._geo.coordinates import Array
from cfgeo._geo.grid import Window
from cfgeo.errors import InputError, either

Read = Callable[[Window], Array]
"""Gives the stored values of a window, with NaN in the gaps."""


class Store(Protocol):
    def open(self) -> AbstractContextManager[Read]: ...

    def legend(self) -> Legend: ...

    def detached(self) -> "Store":
        """The same pixels with no open file behind them, so that they can be pickled and used later."""


@dataclass(frozen=True, eq=False)
class Band:
    origin: str  # how messages name the raster
    name: str
    frame: Frame
    store: Store
    scale: float = 1.0
    offset: float = 0.0
    is_alpha: bool = False
    aliases: tuple[str, ...] = ()  # other names that choose it

    def detached(self) -> Self:
        return replace(self, store=self.store.detached())


@contextmanager
def readable(origin: str) -> Iterator[None]:
    """A failure of GDAL's to open or read becomes an `InputError`."""
    import rasterio

    try:
        with rasterio.Env(CPL_VSIL_GZIP_WRITE_PROPERTIES="NO"):  # else it leaves an index beside a .gz file
            yield
    except (rasterio.errors.RasterioError, rasterio.errors.RasterioIOError) as error:
        cure = "Give a whole GeoTIFF" + either("; for a vector file, pass cfgeo.read(path).", ".")
        raise InputError(f"{origin} cannot be read as a raster ({error.__cause__ or error}). " + cure) from None


@contextmanager
def inspected(location: str, origin: str) -> Iterator[Any]:
    """Open a raster that may have no place of its own, as a container of variables has none. Not for threads."""
    import rasterio

    with readable(origin), warnings.catch_warnings():
        warnings.simplefilter("ignore", rasterio.errors.NotGeoreferencedWarning)
        with rasterio.open(location) as dataset:
            yield dataset


@dataclass(frozen=True)
class FileStore:
    location: str  # as GDAL names it
    origin: str
    index: int  # from 1

    @contextmanager
    def open(self) -> Iterator[Read]:
        import rasterio

        with readable(self.origin), rasterio.open(self.location) as dataset:
            yield partial(_read, dataset, self.index)

    def legend(self) -> Legend:
        with inspected(self.location, self.origin) as dataset:
            return dataset_legend(dataset, self.index)

    def detached(self) -> Self:
        return self


@dataclass(frozen=True, eq=False)
class ArrayStore:
    values: Any  # a NumPy array, or an xarray variable that loads what is asked of it
    nodata: tuple[float, ...] = ()
    hidden: NDArray[np.bool_] | None = None
    classes: Legend = field(default_factory=Legend)

    def open(self) -> AbstractContextManager[Read]:
        return nullcontext(self._read)

    def _read(self, window: Window) -> Array:
        block = self.values[tuple(window)]
        if hasattr(block, "compute"):  # this may be running in a Dask task, which must not wait for others
            block = block.compute(scheduler="synchronous")
        return with_gaps(np.asarray(block), self.nodata, None if self.hidden is None else self.hidden[window])

    def legend(self) -> Legend:
        return self.classes

    def detached(self) -> Self:
        return self


@dataclass(frozen=True, eq=False)
class OpenStore:
    """A band of a dataset that no file stands for: one in memory, a warped view, or one that is being edited."""

    dataset: Any
    origin: str
    index: int

    def open(self) -> AbstractContextManager[Read]:
        return self.detached().open()

    def legend(self) -> Legend:
        return dataset_legend(self.dataset, self.index)

    def detached(self) -> ArrayStore:
        with readable(self.origin):
            return ArrayStore(*_stored(self.dataset, self.index, None), self.legend())


def _read(dataset: Any, index: int, window: Window) -> Array:
    return with_gaps(*_stored(dataset, index, tuple((int(axis.start), int(axis.stop)) for axis in window)))


def _stored(dataset: Any, index: int, window: Any) -> tuple[NDArray[Any], tuple[float, ...], NDArray[np.bool_] | None]:
    """The pixels, their nodata value, and which of them a mask or an alpha band hides.

    GDAL's own mask heeds only one of the three, and alpha only if it is 8 or 16 bits in a raster of 2 or 4 bands.
    """
    from rasterio.enums import ColorInterp, MaskFlags

    veils = [
        ~(dataset.read(other, window=window) > 0)
        for other, role in enumerate(dataset.colorinterp, 1)
        if role == ColorInterp.alpha and other != index
    ]
    flags = set(dataset.mask_flag_enums[index - 1])
    if MaskFlags.alpha not in flags and flags not in ({MaskFlags.all_valid}, {MaskFlags.nodata}):
        veils.append(dataset.read_masks(index, window=window) == 0)
    nodata = dataset.nodatavals[index - 1]
    hidden = np.logical_or.reduce(veils) if veils else None
    return dataset.read(index, window=window), () if nodata is None else (nodata,), hidden
