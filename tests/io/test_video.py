from concurrent.futures import ThreadPoolExecutor

import av
import cv2
import numpy as np
import pytest
from PIL import Image

from jaxtrack import InputError
from jaxtrack.io import open_video
from jaxtrack.io.video import begin_survey, read_packed, survey
from tests.io.scene import KEYPOINTS, SIZE, number_of, picture, write_video
from tests.io.walker import gathered, noted

IMAGES = [picture(number) for number in range(40)]


@pytest.mark.parametrize(
    ("name", "codec", "pixels"),
    [
        ("a.mp4", "libx264", "yuv420p"),
        ("a.mov", "libx264", "yuv420p10le"),
        ("a.mkv", "ffv1", "gray"),
        ("a.mkv", "ffv1", "gray16le"),
        ("a.ts", "libx264", "yuv420p"),
        ("a.avi", "mjpeg", "yuvj420p"),
        ("a.avi", "libx264", "yuv420p"),
        ("a.h264", "libx264", "yuv420p"),
        ("a.webm", "libvpx", "yuv420p"),
    ],
)
def test_every_frame_has_its_number_however_it_is_reached(tmp_path, name, codec, pixels):
    video = open_video(write_video(tmp_path / name, IMAGES, codec, pixels, g="12", b="20M"))
    assert (len(video), video.size, video.frame_rate, video.damage) == (40, (160, 120), 25, None)
    assert [number_of(image) for image in video] == list(range(40))
    assert [number_of(image) for image in video.read(26, 29)] == [26, 27, 28]
    assert number_of(video[-1]) == 39
    for count in (2, 4, 16):
        sampled = survey([video, video], range(3, 40), count)
        assert count - 1 <= len(sampled) <= count
        assert all(number_of(a) == number_of(b) == index for index, (a, b) in sampled.items())


def test_packed_frames_are_smaller_and_outlast_their_decoder(tmp_path):
    video = open_video(write_video(tmp_path / "a.mp4", IMAGES))
    packed = list(read_packed(video, 0, 40))
    assert max(frame.nbytes for frame in packed) < video[0].nbytes
    with ThreadPoolExecutor(2) as pool:
        images = list(pool.map(lambda frame: frame.unpack(), 2 * packed))
    np.testing.assert_array_equal(images, 2 * list(video))


def test_a_survey_keeps_large_frames_reduced(tmp_path):
    video = open_video(write_video(tmp_path / "a.mp4", IMAGES))
    whole, small = (survey([video], range(40), 4, pixels) for pixels in (160 * 120, 160 * 120 / 4))
    assert list(small) == list(whole) == [0, 13, 26, 39]
    for (full,), (half,) in zip(whole.values(), small.values(), strict=True):
        np.testing.assert_allclose(half, full.reshape(60, 2, 80, 2, 3).mean((1, 3)), atol=0.51)


@pytest.mark.parametrize("change", [None, "frames", "file"])
def test_a_survey_begun_early_is_used_only_if_it_is_the_one_wanted(tmp_path, monkeypatch, change):
    path = write_video(tmp_path / "a.mp4", IMAGES)
    begin_survey(str(path), 4, 1e6).result()
    video = open_video(write_video(path, IMAGES[::-1]) if change == "file" else path)
    if change is None:
        monkeypatch.setattr(video, "_sample", None)  # it must not decode again
    found = survey([video], range(10 if change == "frames" else 0, 40), 4, 1e6)
    assert list(found) == ([10, 20, 29, 39] if change == "frames" else [0, 13, 26, 39])
    assert [number_of(image) for (image,) in found.values()] == [
        39 - i if change == "file" else i for i in found
    ]


def test_a_tag_that_is_not_utf8(tmp_path):
    path = write_video(tmp_path / "a.mp4", IMAGES[:2])
    path.write_bytes(path.read_bytes().replace(b"VideoHandler", b"Vid\xe9oHandler"))
    assert len(open_video(path)) == 2


def test_odd_sizes(tmp_path):
    image = picture(0, (75, 51))
    np.testing.assert_array_equal(
        open_video(write_video(tmp_path / "a.mkv", [image], "ffv1", "bgr0"))[0], image
    )


@pytest.mark.parametrize("rotation", [90, 180, -90])
def test_rotation_agrees_with_opencv(tmp_path, rotation):
    path = write_video(tmp_path / "a.mp4", IMAGES[:2], rotation=rotation)
    video, expected = open_video(path), cv2.VideoCapture(str(path)).read()[1][..., ::-1]
    assert video.size == expected.shape[1::-1]
    assert np.abs(video[0].astype(int) - expected).mean() < 3


@pytest.mark.parametrize("rotation", [0, 90, 180])
def test_mirroring_follows_the_rotation(tmp_path, rotation):
    plain = open_video(write_video(tmp_path / "a.mp4", IMAGES[:2], rotation=rotation))
    mirrored = open_video(write_video(tmp_path / "b.mp4", IMAGES[:2], rotation=rotation, mirror=True))
    np.testing.assert_array_equal(mirrored[0], plain[0][:, ::-1])


def test_variable_frame_rate(tmp_path):
    path = write_video(tmp_path / "a.mp4", IMAGES[:6], stamps=[0, 20, 40, 140, 160, 300])
    np.testing.assert_allclose(open_video(path).times, [0, 0.02, 0.04, 0.14, 0.16, 0.3])
    np.testing.assert_allclose(open_video(path, frame_rate=240).times, np.arange(6) / 240)


def test_a_header_that_claims_more_frames(data):
    video = open_video(data / "clips/walk/video.mp4")
    assert (len(video), sum(1 for _ in video), video.frame_rate, video.damage) == (75, 75, 60, None)


@pytest.mark.parametrize("name", ["a.mp4", "a.mkv"])
def test_a_file_cut_short_gives_only_its_good_frames(tmp_path, name):
    path = write_video(tmp_path / name, IMAGES)
    path.write_bytes(path.read_bytes()[: path.stat().st_size // 2])
    video = open_video(path)
    assert video.damage and 10 < len(video) < 30
    assert [number_of(image) for image in video] == list(range(len(video)))


@pytest.mark.parametrize("name", ["a.mp4", "a.txt", "a.m3u8", "a.npy"])
@pytest.mark.parametrize("content", [None, b"", b"not a video\n" * 500], ids=["missing", "empty", "text"])
def test_what_is_not_a_video(tmp_path, name, content):
    if content is not None:
        (tmp_path / name).write_bytes(content)
    with pytest.raises(InputError, match=name):
        open_video(tmp_path / name)


def test_a_folder_is_read_in_natural_order(tmp_path):
    for number in range(12):
        Image.fromarray(IMAGES[number]).save(tmp_path / f"take2_{number}.PNG")
    (tmp_path / "notes.txt").write_text("not an image")
    (tmp_path / "._take2_0.png").write_text("left by macOS")
    assert [number_of(image) for image in open_video(tmp_path)] == list(range(12))
    Image.new("RGB", (20, 20)).save(tmp_path / "take2_12.png")
    with pytest.raises(InputError, match=r"take2_12\.png: frame 12 is 20x20"):
        list(open_video(tmp_path))


def test_images_of_16_bits_and_with_an_orientation(tmp_path):
    exif = Image.Exif()
    exif[274] = 6
    Image.fromarray(np.full((20, 30), 128 * 257, np.uint16)).save(tmp_path / "0.png", exif=exif)
    np.testing.assert_array_equal(open_video(tmp_path)[0], np.full((30, 20, 3), 128))


def test_arrays(tmp_path):
    stack = np.stack(IMAGES[:3])
    np.save(tmp_path / "a.npy", stack)
    for source in (stack, list(stack), stack / 255, stack * np.uint16(257), tmp_path / "a.npy"):
        np.testing.assert_array_equal(list(open_video(source)), stack)
    assert open_video(stack[..., 0])[1].shape == (120, 160, 3)
    for wrong in (stack.astype(float), stack.transpose(0, 3, 1, 2), stack[0], []):
        with pytest.raises(InputError):
            open_video(wrong)


@pytest.mark.parametrize("second", [0, 5, 3_600_000], ids=["same clock", "overlapping", "an hour later"])
def test_joined_clips_give_every_frame(tmp_path, second):
    parts = [
        write_video(tmp_path / f"{n}.ts", IMAGES[n : n + 20], stamps=range(at, at + 800, 40)).read_bytes()
        for n, at in [(0, 0), (20, second)]
    ]
    (tmp_path / "both.ts").write_bytes(b"".join(parts))
    video = open_video(tmp_path / "both.ts")
    assert [number_of(image) for image in video] == list(range(40)) and video.damage is None
    np.testing.assert_allclose(video.times, np.arange(40) / 25)


@pytest.mark.parametrize(
    "names",
    [
        ["0.0", "0.033", "0.1", "0.133", "1.0"],
        ["t9.95", "t10.0", "t10.05"],
        [f"take1.{n}" for n in range(8, 13)],
    ],
)
def test_names_that_are_times_or_counts(tmp_path, names):
    for image, name in zip(IMAGES, names, strict=False):
        Image.fromarray(image).save(tmp_path / f"{name}.png")
    assert [number_of(image) for image in open_video(tmp_path)] == list(range(len(names)))


@pytest.mark.parametrize(
    ("suffix", "kind", "white", "colours"),
    [
        ("tif", np.uint16, 4095, 0),
        ("png", np.uint16, 1023, 0),
        ("png", np.uint16, 4095, np.s_[:]),
        ("tif", np.uint16, 16383, np.s_[:]),
        ("tif", np.float32, 1, 0),
        ("tif", np.float32, 255, 0),
        ("tif", np.int32, 65535, 0),
    ],
)
def test_every_pixel_type_has_its_full_range(tmp_path, suffix, kind, white, colours):
    images = [IMAGES[0][..., colours] // 8, IMAGES[1][..., colours]]  # the first is dark, and must stay so
    for number, image in enumerate(images):
        stored = (image / 255 * white).astype(kind)
        cv2.imwrite(str(tmp_path / f"{number}.{suffix}"), stored[..., ::-1] if stored.ndim == 3 else stored)
    np.testing.assert_allclose([image[..., colours] for image in open_video(tmp_path)], images, atol=1)


def test_the_pages_of_a_tiff(tmp_path):
    first, *rest = map(Image.fromarray, IMAGES[:3])
    first.save(tmp_path / "a.tiff", save_all=True, append_images=rest)
    np.testing.assert_array_equal(list(open_video(tmp_path / "a.tiff")), IMAGES[:3])


def test_mirrored_interlaced_and_anamorphic_video_is_noted(tmp_path):
    assert not open_video(write_video(tmp_path / "a.mp4", IMAGES[:2])).notes
    assert "mirrored" in open_video(write_video(tmp_path / "b.mp4", IMAGES[:2], mirror=True)).notes[0]
    interlaced = write_video(tmp_path / "c.ts", IMAGES[:2], flags="+ildct")
    assert "interlaced" in open_video(interlaced).notes[0]
    inputs = gathered(write_video(tmp_path / "d.mp4", IMAGES[:2], aspect="4/3"))
    fx, fy = inputs.cameras[0].focal
    assert fy / fx == pytest.approx(4 / 3) and noted(inputs, "1.33 times as wide") and not inputs.placed


COLOURS = np.array([[200, 30, 40], [40, 180, 60], [50, 60, 200], [190, 140, 110], [30, 30, 30], [128] * 3])


def coded(path, rgb, size, red, blue, codec="libx264", pixels="yuv420p", **tags):
    """Bars of these colours from 0 to 1, under the matrix with these weights. Returns them as read."""
    luma = rgb @ [red, 1 - red - blue, blue]
    u, v = (rgb[:, 2] - luma) / (2 - 2 * blue), (rgb[:, 0] - luma) / (2 - 2 * red)
    bars = (256 * np.column_stack([16 + 219 * luma, 128 + 224 * u, 128 + 224 * v])).astype(np.uint16)
    planes = np.tile(bars[np.arange(size[0]) * len(rgb) // size[0]], (size[1], 1, 1))
    with av.open(str(path), "w") as container:
        stream = container.add_stream(codec, 25, tags)
        stream.width, stream.height, stream.pix_fmt = *size, pixels
        frame = av.VideoFrame.from_ndarray(planes, "yuv444p16le", channel_last=True)
        container.mux(stream.encode(frame) + stream.encode())
    return open_video(path)[0][size[1] // 2, size[0] // 12 :: size[0] // 6].astype(int)


@pytest.mark.parametrize(
    ("size", "weights", "tags"),
    [
        ((1280, 720), (0.2126, 0.0722), {}),
        ((720, 1280), (0.2126, 0.0722), {}),
        ((768, 576), (0.299, 0.114), {}),
        ((1280, 720), (0.299, 0.114), {"colorspace": "smpte170m"}),
        ((640, 360), (0.2126, 0.0722), {"colorspace": "bt709"}),
    ],
)
def test_colours_follow_the_tag_or_else_the_size(tmp_path, size, weights, tags):
    np.testing.assert_allclose(
        coded(tmp_path / "a.mp4", COLOURS / 255, size, *weights, **tags), COLOURS, atol=4
    )


@pytest.mark.slow
def test_hdr_keeps_its_colours_and_its_highlights(tmp_path):
    to_wide = np.array([[0.6274, 0.3293, 0.0433], [0.0691, 0.9195, 0.0114], [0.0164, 0.0880, 0.8956]])
    nits = 203 * (COLOURS / 255) ** 2.4 @ to_wide.T
    nits[3:] = np.array([[1], [300], [900]])
    power = (nits / 10_000) ** 0.1593017578125
    signal = ((0.8359375 + 18.8515625 * power) / (1 + 18.6875 * power)) ** 78.84375
    tags = {"colorspace": "bt2020nc", "color_primaries": "bt2020", "color_trc": "smpte2084"}
    read = coded(tmp_path / "a.mp4", signal, (192, 64), 0.2627, 0.0593, pixels="yuv420p10le", **tags)
    saturation = np.ptp(read[:3], axis=1) / read[:3].max(1)
    assert read[:3].argmax(1).tolist() == [0, 1, 2] and (saturation > 0.55).all()
    dark, bright, brighter = read[3:, 1]
    assert dark < 35 and 160 < bright < brighter - 15
    assert "HDR" in open_video(tmp_path / "a.mp4").notes[0]


@pytest.mark.parametrize(("turns", "degrees"), [(0, None), (1, -90), (2, 180), (3, 90)])
def test_a_picture_on_its_side_is_named_with_the_turn_that_mends_it(tmp_path, turns, degrees):
    points, (width, height) = KEYPOINTS.copy(), SIZE
    for _ in range(turns):
        points[:, :2], width, height = (
            np.column_stack([points[:, 1], width - 1 - points[:, 0]]),
            height,
            width,
        )
    images = np.rot90(IMAGES[:3], turns, (1, 2))
    inputs = gathered(write_video(tmp_path / "a.mp4", images), keypoints=np.stack([points] * 3))
    assert bool(noted(inputs, "needs rotating")) == bool(turns)
    if turns:
        assert noted(inputs, f"-display_rotation {degrees} ")
        mended = open_video(write_video(tmp_path / "b.mp4", images, rotation=degrees))
        assert [number_of(image) for image in mended] == [0, 1, 2]
