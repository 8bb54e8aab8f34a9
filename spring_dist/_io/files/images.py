"""Pictures: each one of a folder or of a stack is a row, and a lone one is a matrix."""

import math
import posixpath
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from typing import IO, Any, NamedTuple

import numpy as np

from ..._extras import require
from ..._paths import AnyPath
from ..._types import Array
from ..source import InMemory, Source
from .lazy import OnDisk, check_loadable
from .messages import Caution, Refusal, reading, size_of
from .options import Options
from .tiff import MARKS, open_tiff

# Not all that Pillow knows: some of its readers start other programs.
READABLE = ("PNG", "JPEG", "TIFF", "BMP", "GIF", "PPM", "WEBP")

_ORIENTATION = 0x0112  # In EXIF. Values from 5 on swap the axes.
_PNG_DEPTH, _PNG_COLOURS = 24, 25  # Their places in the file.


class _Picture(NamedTuple):
    """A file of one or more frames, none of which has been decoded."""

    shape: tuple[int, ...]
    """Upright, with any colours or bands last."""
    dtype: np.dtype[Any]
    n_frames: int
    frames: Callable[[tuple[int, ...]], Array]
    """Gives them in a shape, which for a photograph may add or drop the colours."""
    has_bands: bool = False
    """Whether to blend its channels into grey would lose measurements."""
    notes: tuple[str, ...] = ()


def open_image(file: AnyPath, options: Options) -> Source:
    options.allow("a picture")
    with _opened(file) as picture:
        shape, n_frames = picture.shape, picture.n_frames
        check_loadable((n_frames, math.prod(shape)), picture.dtype)
        if n_frames > 1:
            source = InMemory(picture.frames(shape).reshape(n_frames, -1))
            source.image_shape, note = shape, _note(n_frames, shape)
        elif picture.has_bands:
            source = InMemory(picture.frames(shape).reshape(-1, shape[2]))
            source.image_shape = shape[:2]
            note = f"Read a cube of {size_of(shape)}, with pixels as rows and bands as columns."
        else:
            source = InMemory(picture.frames(shape[:2])[0])
            note = "Read one picture as a matrix of grey levels."
    source.notes = [note, *picture.notes]
    return source


def open_images(folder: AnyPath, files: list[AnyPath], options: Options) -> Source:
    options.allow("pictures")
    layouts: dict[tuple[tuple[int, ...], np.dtype[Any]], str] = {}
    for file in files:
        with reading(file), _opened(file) as picture:
            if picture.n_frames > 1:
                raise Refusal("it has several frames, and a folder must have one in each file")
            layouts.setdefault((picture.shape, picture.dtype), file.name)
    (shape, dtype), name = max(layouts.items(), key=lambda item: len(item[0][0]))
    for (other_shape, other_dtype), other in layouts.items():
        is_grey_among_colour = (*other_shape, 3) == shape
        if other_dtype != dtype or not (other_shape == shape or is_grey_among_colour):
            n_axes = 3 if other_shape[:2] == shape[:2] else 2
            raise Refusal(
                f"the pictures must be alike, but {name} is {size_of(shape[:n_axes])} {dtype} and "
                f"{other} is {size_of(other_shape[:n_axes])} {other_dtype}"
            )
    source = _Images(folder, files, shape, dtype)
    common = posixpath.commonprefix([file.as_posix() for file in files]).rpartition("/")[0]
    source.row_names = [file.as_posix().removeprefix(common).lstrip("/") for file in files]
    source.notes = [_note(len(files), shape), *picture.notes]
    return source


def _note(n_pictures: int, shape: tuple[int, ...]) -> str:
    kind = "grey" if len(shape) == 2 else "colour" if shape[2] == 3 else f"{shape[2]}-band"
    return f"Read {n_pictures:,} {kind} pictures of {size_of(shape[:2])} pixels, one to a row."


@contextmanager
def _opened(file: AnyPath) -> Iterator[_Picture]:
    from PIL import Image, UnidentifiedImageError

    with file.open("rb") as stream:
        head = stream.read(_PNG_COLOURS + 1)
        stream.seek(0)
        n_frames = None
        if head.startswith(MARKS):
            with open_tiff(stream) as tiff:
                if not tiff.is_photograph:
                    frames = partial(_spread, tiff.frames)
                    notes = [f"Pixels of {tiff.no_data} are missing."] * (tiff.no_data is not None)
                    has_bands = len(tiff.shape) == 3
                    yield _Picture(
                        tiff.shape, tiff.dtype, tiff.n_frames, frames, has_bands, (*notes,)
                    )
                    return
                n_frames = tiff.n_frames
        try:
            image = Image.open(stream, formats=READABLE)
        except UnidentifiedImageError:
            raise Refusal(f"it is cut off, damaged, or none of {', '.join(READABLE)}") from None
        except Image.DecompressionBombError as error:
            raise Refusal(f"{error} Cut it into tiles, or save it as .npy") from None
        with image:
            shape, dtype = _layout(image)
            if image.format == "PNG" and image.mode in ("RGB", "RGBA") and head[_PNG_DEPTH] > 8:
                yield _deep_png(stream, is_grey=head[_PNG_COLOURS] == 4, size=image.size)
            else:
                n_frames = n_frames or count_frames(image)
                frames = partial(_frames, image, n_frames, dtype)
                yield _Picture(shape, dtype, n_frames, frames, notes=_lost_bits(image))


def _lost_bits(image: Any) -> tuple[str, ...]:
    is_scaled = image.format == "PPM" and image.mode == "RGB" and image.tile[0][0] != "raw"
    is_cut = is_scaled and image.tile[0][3][-1] > 255  # The file's largest level.
    return (Caution("Its colours are cut to 8 bits. To keep them, save it as TIFF."),) * is_cut


def _spread(read: Callable[[], Array], shape: tuple[int, ...]) -> Array:
    """With a grey level in each colour, where the shape has colours."""
    frames = read()
    return frames if frames.shape[1:] == shape else np.repeat(frames[..., None], shape[2], axis=3)


def _deep_png(stream: IO[bytes], is_grey: bool, size: tuple[int, int]) -> _Picture:
    """Of several 16-bit channels, which Pillow would cut to 8 bits."""

    def read() -> Array:
        stream.seek(0)
        pixels = require("imagecodecs", "io").png_decode(stream.read())
        return pixels[None, ..., 0] if is_grey else pixels[None, ..., :3]

    shape = size[::-1] if is_grey else (*size[::-1], 3)
    return _Picture(shape, np.dtype(np.uint16), 1, partial(_spread, read), not is_grey)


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


def _frames(image: Any, n_frames: int, dtype: np.dtype[Any], shape: tuple[int, ...]) -> Array:
    from PIL import ImageOps

    frames = np.empty((n_frames, *shape), dtype)
    for number, frame in enumerate(frames):
        image.seek(number)
        upright: Any = ImageOps.exif_transpose(image)
        if upright.mode[0] not in "IF":
            upright = upright.convert("RGB" if len(shape) == 3 else "L")
        pixels = np.asarray(upright)
        if pixels.shape[:2] != shape[:2]:
            raise Refusal(f"a picture is {size_of(pixels.shape)}, and not {size_of(shape)}")
        frame.T[...] = pixels.T  # Turned, so that a grey level fills each colour.
    return frames


class _Images(OnDisk):
    image_shape: tuple[int, ...]

    def __init__(
        self, folder: AnyPath, files: list[AnyPath], shape: tuple[int, ...], dtype: np.dtype[Any]
    ) -> None:
        self.file, self._files, self.image_shape = folder, files, shape
        self.shape, self.dtype = (len(files), math.prod(shape)), dtype

    def files(self) -> list[AnyPath]:
        return []  # Each is a single row.

    def narrowed(self, start: int, stop: int) -> tuple[OnDisk, int, int]:
        files = self._files[start:stop]
        return _Images(self.file, files, self.image_shape, self.dtype), 0, len(files)

    def blocks(self, start: int, stop: int) -> Iterator[Array]:
        for file in self._files[start:stop]:
            with reading(file), _opened(file) as picture:
                row = picture.frames(self.image_shape).reshape(1, self.shape[1])
            yield row
