from io import BytesIO

import numpy as np
from PIL import Image, ImageSequence

from tests.result import gaussians
from torchfpk.output.animation import gif


def pictures(result):
    frames = ImageSequence.Iterator(Image.open(BytesIO(gif(result))))
    return [np.asarray(frame.convert("RGB"), dtype=int) for frame in frames]


def test_the_density_moves_from_frame_to_frame():
    centres = []
    for picture in pictures(gaussians.result(frames=5)):
        panel = picture[:, : picture.shape[1] * 3 // 4]
        centres.append(np.nonzero(panel[..., 2] - panel[..., 0] > 60)[1].mean())
    # The mean of x moves by 0.25 a frame, and the panel gives 380 pixels to 10 units.
    np.testing.assert_allclose(np.diff(centres), [9.5] * 4, atol=1)


def test_without_frames_the_snapshots_are_shown():
    assert len(pictures(gaussians.result(snapshots=(0.5, 1, 2)))) == 3


def test_one_state_moves_as_a_curve():
    found = gaussians.first_state(gaussians.solution(frames=3))
    tops = []
    for picture in pictures(gaussians.wrap(found)):
        rows, columns = np.nonzero(picture[..., 2] - picture[..., 0] > 100)
        tops.append(columns[rows == rows.min()].mean())
    # The mode moves by 0.5 a frame, and the panel gives 440 pixels to 10 units.
    np.testing.assert_allclose(np.diff(tops), [22, 22], atol=1.5)
