"""TIFF through tifffile: each page is a frame, and a pixel's samples are its colours or bands."""

import logging
import math
import re
import threading
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import IO, Any

import numpy as np

from ..._extras import require
from ..._types import Array
from ..source import float_dtype
from .messages import Refusal, check_fits, size_of

MARKS = (b"II*\0", b"MM\0*", b"II+\0", b"MM\0+")

# In tifffile's log: a broken chain of pages, or the loss of a tag that describes the pixels.
_FAULT = re.compile(
    "page offset|offset to page|corrupted (file|tag list)|failed to reshape"
    "|TiffTag (25[6-9]|27[3789]|32[2-5]|339) .*invalid"
)
_ORIENTATION, _NO_DATA = 274, 42113  # The latter is GDAL's.
_BLACK_IS_ZERO = 1
_PILLOW_GREYS = ("bool", "uint8", "uint16", "int32", "float32")


@contextmanager
def open_tiff(stream: IO[bytes]) -> Iterator["Tiff"]:
    """Where a file is cut short, tifffile logs that and goes on with what is there."""
    import tifffile

    faults, thread = [], threading.get_ident()

    def divert(record: logging.LogRecord) -> bool:
        if record.thread == thread and _FAULT.search(record.getMessage()):
            faults.append(record.getMessage())
        return record.thread != thread

    logging.getLogger("tifffile").addFilter(divert)
    try:
        # Those three conventions go on in other files, and make up zeros for what is not there.
        with tifffile.TiffFile(stream, is_ome=False, is_mmstack=False, is_ndtiff=False) as file:
            tiff = Tiff(file)
            if faults:
                raise Refusal(f"it is a TIFF file that is cut off or damaged ({faults[0]})")
            yield tiff
    finally:
        logging.getLogger("tifffile").removeFilter(divert)


class Tiff:
    def __init__(self, file: Any) -> None:
        if not len(file.pages):
            raise Refusal("it is a TIFF file that is cut off before its first picture")
        self._page = page = file.series[0].keyframe
        self._series = [s for s in file.series if s.keyframe is page or not _is_aside(s.keyframe)]
        if page.dtype is None or page.dtype.kind not in "biuf" or not page.size:
            raise Refusal("it is a TIFF file whose samples are not real numbers")
        for other in (series.keyframe for series in self._series):
            if (other.shape, other.dtype) != (page.shape, page.dtype):
                raise Refusal(
                    f"its pictures must be alike, but one is {size_of(page.shape)} {page.dtype} "
                    f"and another {size_of(other.shape)} {other.dtype}"
                )
        n_pages = sum(math.prod(series.shape) // page.size for series in self._series)
        self.n_frames = n_pages * page.imagedepth
        self._orientation = int(page.tags.valueof(_ORIENTATION, 1))
        sides = page.imagelength, page.imagewidth
        self.shape: tuple[int, ...] = sides[::-1] if self._orientation >= 5 else sides
        self.shape += (page.samplesperpixel,) * (page.samplesperpixel > 1)
        self.no_data = None
        with suppress(TypeError, ValueError):
            self.no_data = float(page.tags.valueof(_NO_DATA))
        self.dtype = page.dtype if self.no_data is None else float_dtype(page.dtype)
        self._has_all_directories = len(file.pages) >= self.n_frames
        check_fits(
            self.n_frames * math.prod(self.shape) * self.dtype.itemsize,
            f"{self.n_frames:,} picture(s) of {size_of(self.shape)}",
        )
        self._check_whole(file)

    def _check_whole(self, file: Any) -> None:
        declared = (file.imagej_metadata or {}).get("images", 0)
        ends = [s.dataoffset + s.nbytes for s in self._series if s.dataoffset is not None]
        for last in (series[-1] for series in self._series if series.dataoffset is None):
            ends += map(sum, zip(last.dataoffsets, last.databytecounts, strict=False))
        if max(ends, default=0) > file.filehandle.size or (
            declared > self.n_frames * self._page.samplesperpixel
        ):
            raise Refusal("it is a TIFF file that is cut off before the end of its last picture")

    @property
    def is_photograph(self) -> bool:
        """Whether Pillow, which applies palettes and colour spaces, would lose nothing."""
        page = self._page
        if not self._has_all_directories or self.no_data is not None:
            return False
        if page.samplesperpixel == 1:
            is_level = page.photometric == _BLACK_IS_ZERO and page.bitspersample >= 8
            is_ours = (is_level or page.dtype.itemsize > 1) and self._can_decode
            return not is_ours and page.dtype.name in _PILLOW_GREYS
        # One alpha channel is dropped. In a plane of its own, it is likelier a fourth band.
        has_bands = 0 in page.extrasamples or len(page.extrasamples) > (page.planarconfig == 1)
        is_colour = page.photometric != _BLACK_IS_ZERO or bool(page.extrasamples)
        return page.dtype == np.uint8 and is_colour and not has_bands

    @property
    def _can_decode(self) -> bool:
        """Without imagecodecs, tifffile has only some of the decompressors."""
        import tifffile

        page = self._page
        return page.compression in tifffile.TIFF.DECOMPRESSORS and (
            page.predictor in tifffile.TIFF.UNPREDICTORS
        )

    def frames(self) -> Array:
        """Upright, with any bands last."""
        if not self._can_decode:
            require("imagecodecs", "io")
        page = self._page
        stacks = [series.asarray().reshape(-1, *page.shaped) for series in self._series]
        stack = stacks[0] if len(stacks) == 1 else np.concatenate(stacks)
        sides = page.imagelength, page.imagewidth
        frames = np.moveaxis(stack, 1, -1).reshape(self.n_frames, *sides, -1)
        if self._orientation >= 5:
            frames = frames.swapaxes(1, 2)
        flipped = {2: (2,), 3: (1, 2), 4: (1,), 6: (2,), 7: (1, 2), 8: (1,)}
        frames = np.flip(frames, flipped.get(self._orientation, ())).reshape(-1, *self.shape)
        if self.no_data is not None:
            with np.errstate(over="ignore"):
                frames = np.where(frames == self.no_data, np.nan, frames.astype(self.dtype))
        return np.ascontiguousarray(frames, self.dtype)


def _is_aside(page: Any) -> bool:
    return bool(page.is_reduced or page.is_mask)
