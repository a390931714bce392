"""A focal length that the file states."""

import av
import numpy as np
import pytest
from PIL import Image

from jaxtrack.io import open_video
from jaxtrack.pipeline._gather import gather


def filmed(path, stated):
    with av.open(str(path), "w", options={"movflags": "use_metadata_tags"}) as container:
        container.metadata["com.apple.quicktime.camera.focal_length.35mm_equivalent"] = stated
        stream = container.add_stream("mpeg4", 30, width=64, height=48)
        for frame in [*(av.VideoFrame.from_ndarray(np.zeros((48, 64, 3), np.uint8)) for _ in range(3)), None]:
            container.mux(stream.encode(frame))
    return path


def test_a_videos_tag_gives_the_camera_its_lens(tmp_path):
    inputs = gather(filmed(tmp_path / "long.mov", "77"), *[None] * 7)
    np.testing.assert_allclose(inputs.cameras[0].focal, 64 * 77 / 34.6, rtol=1e-5)
    assert not inputs.placed and "states its focal length: 25°" in " ".join(inputs.notes)


@pytest.mark.parametrize("stated", ["0", "unknown", "90000"])
def test_a_value_that_is_no_lens_is_ignored(tmp_path, stated):
    assert open_video(filmed(tmp_path / "odd.mov", stated)).field_of_view is None


def test_images_state_it_in_their_exif(tmp_path):
    exif = Image.Exif()
    exif.get_ifd(0x8769)[0xA405] = 26
    Image.new("RGB", (64, 48)).save(tmp_path / "0.jpg", exif=exif)
    assert open_video(tmp_path).field_of_view == pytest.approx(67.3, abs=0.1)
