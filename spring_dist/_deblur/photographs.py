"""Reading and writing photographs, upright and at their full depth."""

import io
import os
import warnings
import zlib
from typing import Any, NamedTuple

import numpy as np
from PIL import ExifTags, Image, ImageOps, PngImagePlugin, UnidentifiedImageError

from .._extras import require
from .._files import replace_file
from .._io.files.images import READABLE, count_frames
from .._paths import AnyPath
from .._types import Array
from .memory import check_memory

FORMATS = {".png": "PNG", ".jpg": "JPEG", ".jpeg": "JPEG", ".tif": "TIFF", ".tiff": "TIFF"}

_KEPT_MODES = ("L", "LA", "RGB", "RGBA", "I", "F", "I;16", "I;16L", "I;16B", "I;16N")
_PNG_DEPTH_OFFSET, _PNG_HEADER_BYTES = 24, 33
_JPEG_QUALITY = 95


class Photograph(NamedTuple):
    pixels: Array
    profile: bytes | None = None
    """The ICC profile, which says what colours the numbers mean."""


def read_photograph(path: str | os.PathLike[str]) -> Photograph:
    with open(path, "rb") as file, warnings.catch_warnings():
        warnings.simplefilter("ignore", Image.DecompressionBombWarning)  # Memory is checked.
        header = file.read(_PNG_DEPTH_OFFSET + 1)
        try:
            with Image.open(file, formats=READABLE) as image:
                check_memory(image.height, image.width, len(image.getbands()))
                if count_frames(image) > 1:
                    raise ValueError("it holds several pictures: save the one you want by itself")
                profile = None if image.mode in ("CMYK", "LAB") else image.info.get("icc_profile")
                if not _is_deep_colour(image, header):
                    return Photograph(pixels_of(image), profile)
                file.seek(0)
                return Photograph(_decode_deep(image, file.read()), profile)
        except UnidentifiedImageError:
            raise ValueError(
                f"{path} is not an image that can be read: use PNG, JPEG or TIFF, of 8 or 16 bits"
            ) from None
        except Image.DecompressionBombError as error:
            raise ValueError(f"cannot read the image {path}: {error} Crop or shrink it") from error
        except (OSError, ValueError, SyntaxError, RuntimeError) as error:
            raise ValueError(f"cannot read the image {path}: {error}") from error


def pixels_of(image: Image.Image) -> Array:
    """Upright, as grey or RGB, with alpha if there is any."""
    image = ImageOps.exif_transpose(image) or image
    is_keyed = "transparency" in image.info and image.mode in ("L", "RGB")
    if image.mode not in _KEPT_MODES or is_keyed:
        mode = "L" if image.mode in ("1", "L", "La") else "RGB"
        image = image.convert(mode + "A" * image.has_transparency_data)
    pixels = np.asarray(image)
    return pixels.astype(pixels.dtype.newbyteorder("="))


def _is_deep_colour(image: Any, header: bytes) -> bool:
    """Whether it has several channels of 16 bits, which Pillow would cut to 8."""
    if image.mode not in ("LA", "RGB", "RGBA"):
        return False
    if image.format == "TIFF":
        return bool(np.max(image.tag_v2.get(ExifTags.Base.BitsPerSample, 8)) > 8)
    return image.format == "PNG" and header[_PNG_DEPTH_OFFSET] > 8


def _decode_deep(image: Any, data: bytes) -> Array:
    codecs = require("imagecodecs", "io")
    turn = image.getexif().get(ExifTags.Base.Orientation, 1)
    pixels = (codecs.png_decode if image.format == "PNG" else codecs.tiff_decode)(data)
    if image.format == "TIFF" and image.tag_v2.get(ExifTags.Base.PlanarConfiguration) == 2:
        pixels = np.moveaxis(pixels, 0, -1)
    if turn in (5, 6, 7, 8):
        pixels = pixels.swapaxes(0, 1)
    pixels = pixels[:: -1 if turn in (3, 4, 7, 8) else 1, :: -1 if turn in (2, 3, 6, 7) else 1]
    return np.ascontiguousarray(pixels)


def check_writable(path: AnyPath, pixels: Array) -> str:
    """The format that `path` names, if it can hold all of `pixels`."""
    if (kind := FORMATS.get(path.suffix.lower())) is None:
        raise ValueError(f"{path} must end in one of {', '.join(FORMATS)}")
    has_alpha = pixels.ndim == 3 and pixels.shape[2] in (2, 4)
    if kind == "JPEG" and (has_alpha or pixels.dtype != np.uint8):
        raise ValueError(f"{path}: JPEG holds no alpha and only 8 bits, so use .png or .tif")
    if kind == "PNG" and pixels.dtype not in (np.uint8, np.uint16):
        raise ValueError(f"{path}: PNG cannot hold {pixels.dtype}, so use .tif")
    if kind == "TIFF" and pixels.shape[2:] == (2,) and pixels.dtype != np.uint8:
        raise ValueError(f"{path}: use .png for grey with alpha in 16 bits")
    return kind


def write_photograph(path: AnyPath, photograph: Photograph) -> None:
    pixels, profile = photograph
    kind = check_writable(path, pixels)
    with replace_file(path) as file:
        if pixels.ndim == 2 or pixels.dtype == np.uint8:
            options = {"quality": _JPEG_QUALITY, "subsampling": 0} if kind == "JPEG" else {}
            Image.fromarray(pixels).save(file, kind, icc_profile=profile, **options)
        elif kind == "PNG":
            file.write(_with_profile(require("imagecodecs", "io").png_encode(pixels), profile))
        else:
            alpha = {"extrasample": "unassalpha"} if pixels.shape[2] == 4 else {}
            encode = require("imagecodecs", "io").tiff_encode
            file.write(encode(pixels, photometric="rgb", iccprofile=profile, **alpha))


def _with_profile(png: bytes, profile: bytes | None) -> bytes:
    """The encoder takes no profile, so its chunk is put in after the header's."""
    if not profile:
        return png
    chunk = io.BytesIO()
    PngImagePlugin.putchunk(chunk, b"iCCP", b"ICC Profile\0\0" + zlib.compress(profile))
    return png[:_PNG_HEADER_BYTES] + chunk.getvalue() + png[_PNG_HEADER_BYTES:]


def preview(pixels: Array) -> Image.Image:
    """In 8 bits, for a screen."""
    if pixels.dtype != np.uint8:
        white = 65535 if pixels.dtype == np.uint16 else max(float(pixels.max()), 1.0)
        pixels = np.rint(255 * (pixels / white).clip(0, 1)).astype(np.uint8)
    return Image.fromarray(pixels)
