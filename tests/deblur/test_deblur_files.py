"""Photographs on disk, and `spring-dist deblur`."""

import json
import struct
import sys
from pathlib import Path

import numpy as np
import pytest
from PIL import Image, ImageCms, ImageOps
from PIL.PngImagePlugin import putchunk
from scipy import ndimage

from spring_dist import deblur
from spring_dist._cli import main
from spring_dist._deblur import memory
from spring_dist._deblur.photographs import Photograph, read_photograph, write_photograph


def pixels(channels=3, dtype=np.uint8):
    shape = (5, 6, channels) if channels > 1 else (5, 6)
    blocks = np.random.default_rng(0).integers(np.iinfo(dtype).max, size=shape, dtype=dtype)
    return blocks.repeat(8, 0).repeat(8, 1)


@pytest.fixture
def cli(tmp_path, monkeypatch, capsys):
    """Runs `deblur` with these arguments beside in.png, and returns what it complained of."""
    monkeypatch.chdir(tmp_path)
    Image.fromarray(pixels()).save("in.png")

    def run(line, code=0):
        monkeypatch.setattr(sys, "argv", ["spring-dist", "deblur", *line.split()])
        with pytest.raises(SystemExit) as ending:
            main()
        err = capsys.readouterr().err
        assert ending.value.code == code, err
        return err

    return run


def test_a_sharp_picture_is_left_alone_and_the_user_is_told(cli):
    assert "no clear blur was found" in cli("in.png --kernel-size 5 --out out.png")
    assert np.array_equal(Image.open("out.png"), pixels())
    cli("in.png --kernel-size auto --out out")
    assert json.loads(Path("out/result.json").read_text())["verdict"] == "no_blur"
    assert "No clear blur was found" in Path("out/report.html").read_text()


@pytest.mark.parametrize("suffix", ["png", "tif"])
@pytest.mark.parametrize("channels", [1, 2, 3, 4])
@pytest.mark.parametrize("dtype", [np.uint8, np.uint16])
def test_files_keep_channels_depth_and_profile(tmp_path, suffix, channels, dtype):
    if dtype == np.uint16 and channels > 1:
        pytest.importorskip("imagecodecs")
    profile = ImageCms.ImageCmsProfile(ImageCms.createProfile("sRGB")).tobytes()
    path, photograph = tmp_path / f"a.{suffix}", Photograph(pixels(channels, dtype), profile)
    if (suffix, channels, dtype) == ("tif", 2, np.uint16):
        with pytest.raises(ValueError, match=r"use \.png"):
            write_photograph(path, photograph)
        return
    write_photograph(path, photograph)
    back = read_photograph(path)
    np.testing.assert_array_equal(back.pixels, photograph.pixels, strict=True)
    assert back.profile == profile


@pytest.mark.parametrize("suffix", ["jpg", "png", "tif"])
def test_a_photograph_is_read_upright(tmp_path, suffix):
    exif = Image.Exif()
    exif[274] = 6  # Turn it clockwise.
    Image.fromarray(pixels(1)).save(path := tmp_path / f"a.{suffix}", exif=exif)
    assert np.allclose(read_photograph(path).pixels, np.rot90(pixels(1), -1), atol=2)


@pytest.mark.parametrize("turn", range(1, 9))
def test_a_deep_photograph_is_turned_as_pillow_would(tmp_path, turn):
    codecs = pytest.importorskip("imagecodecs")
    png, exif = codecs.png_encode(pixels(3, np.uint16)), Image.Exif()
    exif[274] = turn
    with (path := tmp_path / "a.png").open("wb") as file:
        file.write(png[:33])
        putchunk(file, b"eXIf", exif.tobytes()[6:])
        file.write(png[33:])
    with Image.open(path) as image:
        assert np.array_equal(read_photograph(path).pixels >> 8, ImageOps.exif_transpose(image))


@pytest.mark.parametrize(("mode", "suffix"), [("P", "png"), ("CMYK", "tif"), ("1", "png")])
def test_other_modes_become_grey_or_rgb(tmp_path, mode, suffix):
    image = Image.fromarray(pixels()).convert(mode)
    image.save(path := tmp_path / f"a.{suffix}")
    assert np.array_equal(
        read_photograph(path).pixels, image.convert("L" if mode == "1" else "RGB")
    )


def test_deep_colour_without_its_library_names_the_extra(tmp_path, monkeypatch):
    pytest.importorskip("imagecodecs")
    write_photograph(path := tmp_path / "a.png", Photograph(pixels(3, np.uint16)))
    monkeypatch.setitem(sys.modules, "imagecodecs", None)
    with pytest.raises(ImportError, match=r"spring-dist\[io\]"):
        read_photograph(path)


@pytest.mark.filterwarnings("ignore::PIL.Image.DecompressionBombWarning")
def test_a_picture_too_large_for_the_memory_is_refused_undecoded(cli, monkeypatch):
    monkeypatch.setattr(memory, "allowed_memory", lambda: 4 * 10**9)
    with open("huge.png", "wb") as file:  # It has no pixels, so decoding it would fail otherwise.
        file.write(b"\x89PNG\r\n\x1a\n")
        putchunk(file, b"IHDR", struct.pack(">IIBBBBB", 12_000, 12_000, 8, 0, 0, 0, 0))
        putchunk(file, b"IDAT", b"")
    assert "12,000 × 12,000 picture needs" in cli("huge.png --out a.png", code=1)
    with Image.open("huge.png") as opened:
        for picture in ("huge.png", opened, np.broadcast_to(0.5, (12_000, 12_000))):
            with pytest.raises(MemoryError, match=r"12,000 × 12,000 .* 4\.0 GB\. Crop or shrink"):
                deblur(picture)


@pytest.mark.slow
def test_the_command_writes_a_picture_and_its_kernel(cli):
    Image.fromarray(ndimage.uniform_filter1d(pixels(), 5, axis=0)).save("in.png")
    cli("in.png --kernel-size 5 --out new/out.png")
    assert np.array_equal(Image.open("new/out.png"), deblur("in.png", 5).image)
    assert Image.open("new/out_kernel.png").size == (5, 5)
    cli("in.png --kernel new/out_kernel.png --out again.jpg")
    assert Image.open("again.jpg").size == (48, 40)
    assert "warning: max-iter" in cli("in.png --max-iter 1 --out new/out.png --overwrite").replace(
        "--", ""
    )


@pytest.mark.slow
def test_the_command_fills_a_folder(cli):
    np.save("k.npy", np.eye(3))
    cli("in.png --kernel k.npy --out out --smoothing 2")
    expected = deblur("in.png", kernel=np.eye(3), smoothing=2)
    assert np.array_equal(Image.open("out/image.png"), expected.image)
    assert np.allclose(np.load("out/kernel.npy"), np.eye(3) / 3)
    assert json.loads(Path("out/result.json").read_text())["n_iter"] == expected.n_iter
    assert Path("out/report.html").read_text().count("<img") == 3


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("text.png --out a.png", "text.png is not an image"),
        ("cut.png --out a.png", "cannot read the image cut.png"),
        ("pages.tif --out a.png", "several pictures"),
        ("absent.png --out a.png", "absent.png: No such file"),
        ("in.png --out in.png --overwrite", "is an input"),
        ("in.png --out text.png", "pass --overwrite"),
        ("in.png --out text.png/a.png", "not a folder"),
        ("in.png --out a.bmp", "must end in"),
        ("alpha.png --out a.jpg", "JPEG holds no alpha"),
        ("in.png --out a.png --kernel-size 99", "--kernel-size 99 is too large"),
        ("in.png --out a --kernel-size 0", "at least 1"),
        ("in.png --out a.png --kernel objects.npy", "not a .npy file of numbers"),
    ],
)
def test_a_refused_command_says_why_and_changes_nothing(cli, line, message):
    Path("text.png").write_text("no picture")
    Path("cut.png").write_bytes(Path("in.png").read_bytes()[:100])
    image = Image.fromarray(pixels(4))
    image.save("alpha.png")
    image.save("pages.tif", save_all=True, append_images=[image])
    np.save("objects.npy", np.array([[None]]))
    before = {path: path.read_bytes() for path in Path().iterdir()}
    assert message in cli(line, code=1)
    assert {path: path.read_bytes() for path in Path().iterdir()} == before
