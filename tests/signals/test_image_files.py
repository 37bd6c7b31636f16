"""Images as people have them."""

import io
import struct
import zlib

import numpy as np
import pillow_heif
import pytest
from PIL import Image, ImageCms
from tiny import PHOTO, psnr

import mscn_fast as mf

FACE = Image.fromarray(PHOTO[80:128, 190:254])
PROFILE = ImageCms.ImageCmsProfile(ImageCms.createProfile("sRGB")).tobytes()
pillow_heif.register_heif_opener()


@pytest.fixture
def through(tmp_path):
    """Saves an image, codes the file, and gives the saved and the decoded picture."""

    def run(image, name="in.png", **options):
        if isinstance(image, bytes):
            (tmp_path / name).write_bytes(image)
        else:
            image.save(tmp_path / name, **options)
        mf.decode_to_file(mf.encode(tmp_path / name, 90), tmp_path / "out.png")
        return (Image.open(io.BytesIO((tmp_path / file).read_bytes())) for file in (name, "out.png"))

    return run


def png(depth, colour, rows, *chunks):
    def chunk(name, content):
        return struct.pack(">I", len(content)) + name + content + struct.pack(">I", zlib.crc32(name + content))

    width = len(rows[0]) * 8 // depth // {0: 1, 2: 3, 4: 2}[colour]
    parts = [(b"IHDR", struct.pack(">IIBBBBB", width, len(rows), depth, colour, 0, 0, 0)), *chunks]
    parts += [(b"IDAT", zlib.compress(b"".join(b"\0" + row for row in rows))), (b"IEND", b"")]
    return b"\x89PNG\r\n\x1a\n" + b"".join(chunk(*part) for part in parts)


@pytest.mark.parametrize("suffix", ["png", "JPG", "webp", "tiff", "bmp", "ppm", "gif", "avif", "heic"])
def test_formats(through, suffix):
    saved, decoded = through(FACE, f"in.{suffix}", **({"progressive": True} if suffix == "JPG" else {}))
    assert decoded.mode == "RGB" and psnr(saved.convert("RGB"), np.asarray(decoded)) > 33


@pytest.mark.parametrize(("mode", "expected"), [("1", "L"), ("L", "L"), ("LA", "LA"), ("P", "RGB"), ("RGBA", "RGBA")])
def test_modes(through, mode, expected):
    saved, decoded = through(FACE.convert(mode))
    assert decoded.mode == expected and psnr(saved.convert(expected), np.asarray(decoded)) > 30


def test_cmyk(through):
    with pytest.warns(mf.MscnWarning, match="CMYK"):
        _, decoded = through(FACE.convert("CMYK"), "in.jpg", quality=95)
    assert psnr(FACE, np.asarray(decoded)) > 33


@pytest.mark.parametrize("name", ["in.png", "in.tiff", "in.pgm"])
def test_16_bit_grey_keeps_its_range(through, name):
    deep = np.asarray(FACE.convert("L")).astype(np.uint16) * 257
    _, decoded = through(Image.fromarray(deep), name)
    assert decoded.mode == "I;16" and psnr(deep, np.asarray(decoded), 65535) > 40


def test_reduced_precision_is_said(through):
    with pytest.warns(mf.MscnWarning, match="precision was reduced"):
        _, decoded = through(b"P6 2 2 65535 " + b"\x80\x01" * 12, "in.ppm")
    assert decoded.mode == "RGB" and np.abs(np.asarray(decoded, int) - 128).max() <= 2


@pytest.mark.parametrize(
    ("depth", "row", "key"), [(4, b"\x3f", 15), (8, b"\x03\x0f", 15), (16, b"\x00\x03\x01\x0f", 271)]
)
def test_a_transparent_colour_becomes_alpha(through, depth, row, key):
    _, decoded = through(png(depth, 0, [row], (b"tRNS", struct.pack(">H", key))))
    assert np.asarray(decoded)[0, :, -1].tolist() == [255, 0]


def test_palette_alpha_is_exact(through):
    saved, decoded = through(FACE.quantize(16), transparency=bytes(range(0, 256, 16)))
    assert np.array_equal(saved.convert("RGBA").getchannel("A"), decoded.getchannel("A"))


@pytest.mark.parametrize("name", ["in.jpg", "in.tiff", "in.webp"])
def test_exif_orientation_is_applied(through, name):
    exif = Image.Exif()
    exif[0x0112] = 6
    _, decoded = through(FACE.transpose(Image.Transpose.ROTATE_90), name, exif=exif)
    assert psnr(FACE, np.asarray(decoded)) > 30 and 0x0112 not in decoded.getexif()


def test_colour_profile_is_carried(through):
    assert list(through(FACE, "in.jpg", icc_profile=PROFILE))[1].info["icc_profile"] == PROFILE


def test_gamma_is_carried(through):
    assert list(through(png(8, 0, [b"\x40"], (b"gAMA", struct.pack(">I", 250_000)))))[1].info["gamma"] == 2.5


@pytest.mark.parametrize("name", ["in.gif", "in.tiff", "in.webp", "in.png"])
def test_animations_are_refused_by_name(through, name):
    with pytest.raises(mf.InputError, match="animation or a multi-page"):
        through(FACE, name, save_all=True, append_images=[FACE.rotate(90)])


@pytest.mark.parametrize("content", [b"", b"hello", png(8, 0, [bytes(range(200))] * 9)[:90]])
def test_unreadable_files(through, content):
    with pytest.raises(mf.InputError, match="image"):
        through(content)


def test_alpha_is_not_dropped_on_writing(tmp_path):
    with pytest.raises(mf.InputError, match="alpha"):
        mf.decode_to_file(mf.encode(FACE.convert("RGBA")), tmp_path / "out.jpg")
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize("mode", ["RGB", "L", "RGBA", "LA", "I;16"])
def test_pillow_plugin(tmp_path, mode):
    image = FACE.convert("L").convert("I").convert(mode) if mode == "I;16" else FACE.convert(mode)
    image.save(tmp_path / "x.mscn", quality=60, icc_profile=PROFILE)
    with Image.open(tmp_path / "x.mscn") as opened:
        assert (opened.format, opened.mode, opened.size, opened.info["icc_profile"]) == (
            "MSCN",
            mode,
            image.size,
            PROFILE,
        )
        assert np.array_equal(opened, mf.decode(mf.encode(image, 60)))
    with pytest.raises(OSError, match="damaged"):
        Image.open(io.BytesIO((tmp_path / "x.mscn").read_bytes()[:-1]))
