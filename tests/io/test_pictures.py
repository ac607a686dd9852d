"""Every container gives back the numbers that went into it, and a bad one gets one line."""

import struct
import tracemalloc
import zlib
from pathlib import Path

import numpy as np
import pytest
import tifffile
from PIL import Image, ImageOps

import popsim
from popsim.io import frames as frames_module
from popsim.io.frames import from_array
from popsim.io.pictures import open_frames

RNG = np.random.default_rng(0)
GREY = RNG.integers(0, 256, (6, 9), np.uint8)
RGB = RNG.integers(0, 256, (6, 9, 3), np.uint8)
DEEP = RNG.integers(0, 65536, (6, 9, 4), np.uint16)
STACK = RNG.integers(0, 256, (12, 6, 9), np.uint8)


@pytest.fixture(autouse=True)
def in_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def every_frame(frames):
    values = np.array([frames.read(index) for index in range(frames.shape[0])])
    assert values.shape[:3] == frames.shape[:3]
    return values.squeeze()


def read(name, framed=False):
    return every_frame(open_frames(Path(name), framed))


def write_png(name, values, colour_type, size=None):
    """Pillow writes no 16-bit colours, so this follows the PNG standard."""

    def chunk(kind, data):
        return struct.pack(">I", len(data)) + kind + data + struct.pack(">I", zlib.crc32(kind + data))

    header = struct.pack(">IIBBBBB", *(size or values.shape[1::-1]), 16, colour_type, 0, 0, 0)
    rows = zlib.compress(b"".join(b"\0" + row.astype(">u2").tobytes() for row in values))
    chunks = chunk(b"IHDR", header) + chunk(b"IDAT", rows) + chunk(b"IEND", b"")
    Path(name).write_bytes(b"\x89PNG\r\n\x1a\n" + chunks)


def write_lzw(name, values, byteorder="<", **options):
    """The simplest valid LZW: a clear code before each byte."""
    data = values.astype(values.dtype.newbyteorder(byteorder)).tobytes()
    bits = "".join(f"{256:09b}{byte:09b}" for byte in data) + f"{257:09b}"
    strip = np.packbits([int(bit) for bit in bits]).tobytes()
    layout = {"shape": values.shape, "dtype": values.dtype, "byteorder": byteorder}
    tifffile.imwrite(name, iter([strip]), compression="zlib", **layout, **options)
    with tifffile.TiffFile(name, mode="r+") as file:
        file.pages.first.tags["Compression"].overwrite(5)


@pytest.mark.parametrize("values", [GREY, RGB, DEEP[..., 0], GREY > 100, (DEEP >> 8).astype(np.uint8)])
@pytest.mark.parametrize("name", ["a.png", "a.tif", "lzw.tif"])
def test_what_pillow_writes_comes_back(values, name):
    Image.fromarray(values).save(name, compression="tiff_lzw" if "lzw" in name else None)
    assert np.array_equal(read(name), values)


@pytest.mark.parametrize(("colour_type", "channels"), [(2, [0, 1, 2]), (6, [0, 1, 2, 3]), (4, [0, 3])])
def test_a_16_bit_colour_png_keeps_all_its_bits(colour_type, channels):
    write_png("a.png", DEEP[..., channels], colour_type)
    expected = DEEP[..., [0, 0, 0, 3] if colour_type == 4 else channels]
    assert np.array_equal(read("a.png"), expected)
    with Image.open("a.png") as image:
        assert np.array_equal(popsim.Movie(left=image, pixel_deg=1).left.frame(0), expected)


@pytest.mark.parametrize("byteorder", "<>")
def test_a_16_bit_colour_tiff_keeps_all_its_bits(byteorder):
    colours = DEEP[..., :3]
    tifffile.imwrite("plain.tif", colours, byteorder=byteorder, compression="zlib", predictor=True)
    tifffile.imwrite("planes.tif", np.moveaxis(colours, 2, 0), photometric="rgb", planarconfig="separate")
    write_lzw("lzw.tif", colours, byteorder, photometric="rgb")
    for name in ("plain.tif", "planes.tif", "lzw.tif"):
        assert np.array_equal(read(name), colours), name


@pytest.mark.parametrize("write", [tifffile.imwrite, write_lzw])
@pytest.mark.parametrize(("values", "white"), [(GREY, 255), (DEEP[..., 0], 65535)])
def test_white_is_zero(write, values, white):
    write("a.tif", values, photometric="miniswhite")
    assert np.array_equal(read("a.tif"), white - values)


@pytest.mark.parametrize("name", ["a.png", "a.tif", "a.gif"])
def test_a_palette_is_looked_up(name):
    image, palette = Image.fromarray(GREY), RNG.integers(0, 256, (256, 3), np.uint8)
    image.putpalette(palette.tobytes())
    image.save(name)
    assert np.array_equal(read(name), palette[GREY])


def test_inks_become_colours():
    tifffile.imwrite("a.tif", np.dstack([255 - RGB, 0 * GREY]), photometric="separated")
    assert np.array_equal(read("a.tif"), RGB)


@pytest.mark.parametrize("orientation", range(1, 9))
@pytest.mark.parametrize("name", ["a.jpg", "a.png", "a.tif", "lzw.tif"])
def test_a_picture_is_turned_as_a_viewer_turns_it(name, orientation):
    image = Image.fromarray(GREY)
    image.getexif()[274] = orientation
    image.save(name, exif=image.getexif(), compression="tiff_lzw" if "lzw" in name else None)
    with Image.open(name) as saved:
        assert np.array_equal(read(name), ImageOps.exif_transpose(saved if "jpg" in name else image))


def save_pages(name, **options):
    first, *rest = map(Image.fromarray, STACK)
    first.save(name, save_all=True, append_images=rest, **options)


STACKS = {
    "c.npy": lambda name: np.save(name, STACK),
    "fortran.npy": lambda name: np.save(name, np.asfortranarray(STACK)),
    "big-endian.npy": lambda name: np.save(name, STACK.astype(">f4")),
    "floats.tif": lambda name: tifffile.imwrite(name, STACK.astype(float), bigtiff=True),
    "appended.tif": lambda name: [tifffile.imwrite(name, page, append=True) for page in STACK],
    "ome.tif": lambda name: tifffile.imwrite(name, STACK, ome=True, metadata={"axes": "TYX"}),
    "one-page.tif": lambda name: tifffile.imwrite(name, STACK.astype(">u2"), imagej=True, truncate=True),
    "pillow.tif": save_pages,
    "lzw.tif": lambda name: save_pages(name, compression="tiff_lzw"),
    "animated.png": save_pages,
    "animated.gif": save_pages,
}


@pytest.mark.parametrize("name", STACKS)
def test_a_stack_comes_back_in_small_reads(name, monkeypatch):
    monkeypatch.setattr(frames_module, "_BLOCK_BYTES", 500)
    monkeypatch.setattr(frames_module, "_READ_BYTES", 40)
    STACKS[name](name)
    movie = popsim.Movie(left=name, pixel_deg=1, frame_ms=10)
    assert movie.duration_ms == 120
    for index in (7, 0, 11, 3):
        assert (movie.left.frame(index)[..., :3] == STACK[index, ..., None]).all()


@pytest.mark.parametrize("name", STACKS)
def test_a_stack_that_is_cut_short_is_refused(name):
    STACKS[name](name)
    data = Path(name).read_bytes()
    Path(name).write_bytes(data[: len(data) * 2 // 5])
    with pytest.raises(popsim.InputError, match=f"^left: .*{name}[^\n]*$"):
        popsim.Movie(left=name, pixel_deg=1, frame_ms=10)


def test_a_few_frames_that_were_saved_as_colour_planes_are_frames():
    tifffile.imwrite("a.tif", STACK[:3], photometric="rgb", planarconfig="separate")
    assert np.array_equal(read("a.tif", framed=True), STACK[:3])


def test_numbered_files_are_in_natural_order():
    Path("take [1]").mkdir()
    for number, frame in enumerate(STACK):
        Image.fromarray(frame).save(f"take [1]/f{number}.png")
    assert np.array_equal(read("take [1]/*.png", True), STACK)
    for odd, cause in [
        (GREY[1:], "f5.png must hold one frame, of the same"),
        (DEEP[..., 0], "16-bit in frame 5"),
    ]:
        Image.fromarray(odd).save("take [1]/f5.png")
        with pytest.raises(popsim.InputError, match=cause):
            popsim.Movie(left="take [1]/*.png", pixel_deg=1, frame_ms=10)


def test_any_view_of_a_memmap_is_read_from_its_file():
    np.save("a.npy", STACK)
    view = np.load("a.npy", mmap_mode="r")[9:1:-2, ::-1, 2:].swapaxes(1, 2)
    frames = from_array(np.asarray(view), True)
    assert frames.path.name == "a.npy" and np.array_equal(every_frame(frames), view)


@pytest.mark.parametrize("name", ["long.npy", "long.tif"])
def test_a_long_file_is_never_held_whole(name):
    (np.save if name.endswith("npy") else tifffile.imwrite)(name, np.ones((400, 256, 256), np.uint8))
    tracemalloc.start()
    try:
        popsim.Movie(left=name, pixel_deg=1, frame_ms=10)
        assert tracemalloc.get_traced_memory()[1] < Path(name).stat().st_size / 4
    finally:
        tracemalloc.stop()


def cut_short(name):
    Image.fromarray(RNG.integers(0, 256, (64, 64), np.uint8)).save(name)
    Path(name).write_bytes(Path(name).read_bytes()[:1500])


@pytest.mark.parametrize(
    ("name", "write", "cause"),
    [
        ("gone.png", lambda name: None, "cannot read .*gone.png: No such file"),
        ("*.png", lambda name: None, "matches no files"),
        ("frames", lambda name: Path(name).mkdir(), r"is a folder.*frames/\*.png"),
        ("empty.png", lambda name: Path(name).touch(), "it is empty"),
        ("clip.mp4", lambda name: Path(name).touch(), "is a video.*ffmpeg"),
        ("text.png", lambda name: Path(name).write_text("hello"), "no PNG, JPEG"),
        ("cut.png", cut_short, "cannot read"),
        ("cut.jpg", cut_short, "cannot read"),
        ("cut.tif", cut_short, "cannot read"),
        ("objects.npy", lambda name: np.save(name, np.array([{}])), "not a whole array of numbers"),
        ("wide.png", lambda name: write_png(name, GREY, 0, (8193, 2)), "limit is 8,192 a side"),
        ("huge.png", lambda name: write_png(name, GREY, 0, (10_000, 10_000)), "limit is 8,192 a side"),
        ("vast.png", lambda name: write_png(name, GREY, 0, (10**6, 10**6)), "over 8,192 pixels a side"),
        ("5d.tif", lambda name: tifffile.imwrite(name, STACK.reshape(6, 2, 6, 9), imagej=True), "one stack"),
        ("mixed.tif", lambda name: [tifffile.imwrite(name, v, append=True) for v in (GREY, GREY.T)], "sizes"),
    ],
)
@pytest.mark.filterwarnings("error")
def test_a_bad_file_gets_one_line(name, write, cause):
    write(name)
    with pytest.raises(popsim.InputError, match=f"^right: [^\n]*{cause}[^\n]*$"):
        popsim.Movie(right=name, pixel_deg=1)
