"""Pictures: each one of a folder or of a stack is a row, and a lone one is a matrix."""

import math
import posixpath
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np

from ..._types import Array
from ..source import InMemory, Source
from .lazy import OnDisk, check_loadable
from .location import Location
from .messages import Refusal, reading, size_of
from .options import Options

# Not all that Pillow knows: some of its readers start other programs.
READABLE = ("PNG", "JPEG", "TIFF", "BMP", "GIF", "PPM", "WEBP")

_ORIENTATION = 0x0112  # In EXIF. Values from 5 on swap the axes.


def open_image(file: Location, options: Options) -> Source:
    options.allow("a picture")
    with _opened(file) as image:
        shape, dtype = _layout(image)
        if (n_frames := count_frames(image)) == 1:
            source = InMemory(_pixels(image, shape[:2]))
            source.notes = ["Read one picture as a matrix of grey levels."]
            return source
        check_loadable((n_frames, math.prod(shape)), dtype)
        rows = np.empty((n_frames, math.prod(shape)), dtype)
        for frame, row in enumerate(rows):
            image.seek(frame)
            row[:] = _pixels(image, shape).reshape(-1)
    source = InMemory(rows)
    source.image_shape, source.notes = shape, [_note(n_frames, shape)]
    return source


def open_images(folder: Location, files: list[Location], options: Options) -> Source:
    options.allow("pictures")
    layouts: dict[tuple[tuple[int, ...], np.dtype[Any]], str] = {}
    for file in files:
        with reading(file), _opened(file) as image:
            if count_frames(image) > 1:
                raise Refusal("it has several frames, and a folder must have one in each file")
            layouts.setdefault(_layout(image), file.name)
    ((shape, dtype), name), *others = layouts.items()
    for (other_shape, other_dtype), other in others:
        if (other_shape[:2], other_dtype) != (shape[:2], dtype):
            raise Refusal(
                f"the pictures must be alike, but {name} is {size_of(shape[:2])} {dtype} and "
                f"{other} is {size_of(other_shape[:2])} {other_dtype}"
            )
        shape = max(shape, other_shape, key=len)
    source = _Images(folder, files, shape, dtype)
    common = posixpath.commonpath([posixpath.dirname(file.path) for file in files])
    source.row_names = [file.path.removeprefix(common).lstrip("/") for file in files]
    source.notes = [_note(len(files), shape)]
    return source


def _note(n_pictures: int, shape: tuple[int, ...]) -> str:
    kind = "colour" if len(shape) == 3 else "grey"
    return f"Read {n_pictures:,} {kind} pictures of {size_of(shape[:2])} pixels, one to a row."


@contextmanager
def _opened(file: Location) -> Iterator[Any]:
    from PIL import Image

    with file.open() as stream, Image.open(stream, formats=READABLE) as image:
        yield image


def count_frames(image: Any) -> int:
    return 1 if image.format == "MPO" else getattr(image, "n_frames", 1)  # A camera's previews.


def _layout(image: Any) -> tuple[tuple[int, ...], np.dtype[Any]]:
    """The shape and type of its upright pixels."""
    # A PNG would be decoded to look for EXIF at its end, and a TIFF gives its upright size.
    has_exif = "exif" in image.info and image.format != "TIFF"
    is_on_side = has_exif and image.getexif().get(_ORIENTATION, 1) >= 5
    shape = image.size if is_on_side else image.size[::-1]
    if image.mode[0] in "IF":
        return shape, np.dtype({"F": np.float32, "I": np.int32}.get(image.mode, np.uint16))
    is_grey = image.mode in ("1", "L", "LA")
    if image.mode == "P":
        is_grey = not np.ptp(np.reshape(image.getpalette(), (-1, 3)), axis=1).any()
    return shape if is_grey else (*shape, 3), np.dtype(np.uint8)


def _pixels(image: Any, shape: tuple[int, ...]) -> Array:
    from PIL import ImageOps

    image = ImageOps.exif_transpose(image)
    if image.mode[0] not in "IF":
        image = image.convert("RGB" if len(shape) == 3 else "L")
    pixels = np.asarray(image)
    if pixels.shape != shape:
        raise Refusal(f"a picture is {size_of(pixels.shape)}, and not {size_of(shape)}")
    return pixels.astype(pixels.dtype.newbyteorder("="))


class _Images(OnDisk):
    image_shape: tuple[int, ...]

    def __init__(
        self, folder: Location, files: list[Location], shape: tuple[int, ...], dtype: np.dtype[Any]
    ) -> None:
        self.file, self._files, self.image_shape = folder, files, shape
        self.shape, self.dtype = (len(files), math.prod(shape)), dtype

    def narrowed(self, start: int, stop: int) -> tuple[OnDisk, int, int]:
        files = self._files[start:stop]
        return _Images(self.file, files, self.image_shape, self.dtype), 0, len(files)

    def blocks(self, start: int, stop: int) -> Iterator[Array]:
        for file in self._files[start:stop]:
            with reading(file), _opened(file) as image:
                row = _pixels(image, self.image_shape).reshape(1, -1)
            yield row
