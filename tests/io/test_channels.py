import contextlib

import numpy as np
import pytest
import scipy.io

from capabeam import InputWarning
from capabeam.io.channels import read_channels

from .. import cases
from .writers import SAVERS, save_v73

H = cases.gaussian((3, 2, 4), 0)
AS_MATLAB = H.transpose(1, 2, 0)


WRITERS = {
    "v5.mat": lambda path, h: scipy.io.savemat(
        path, {"H": h, "power": 3.0, "w": [1, 2, 3], "note": "x"}
    ),
    "v73.mat": lambda path, h: save_v73(path, H=h, power=3.0),
    "a.h5": lambda path, h: SAVERS["a.h5"](path, H=h, power=3.0),
    "a.npy": np.save,
    "a.npz": lambda path, h: np.savez_compressed(path, H=h, power=3.0),
}


@pytest.mark.parametrize("name", WRITERS)
@pytest.mark.parametrize(
    ("stored", "axes", "expected"),
    [
        (H, None, H),
        (AS_MATLAB, "Nr,Nt,K", H),
        (H.real.T, "nt x nr x k", H.real),
        (H[:, 0].T, "Nt,K", H[:, :1]),
        (np.stack([AS_MATLAB, -AS_MATLAB], axis=3), "Nr,Nt,K,B", np.stack([H, -H])),
        (np.stack([H.real, H.imag]), "C,K,Nr,Nt", H),
        (np.stack([AS_MATLAB.real, AS_MATLAB.imag], axis=3), "Nr,Nt,K,C", H),
        (H.reshape(1, 3, 2, 1, 4, 1, 1), "K,Nr,Nt", H),
        (H.reshape(1, 3, 2, 1, 4, 1, 1), "B,K,Nr,Nt", H[None]),
        (H[:, 0].reshape(1, 3, 1, 1, 4, 1, 1), "K,Nr,Nt", H[:, :1]),
        (np.stack([H, -H], axis=3).reshape(1, 3, 2, 1, 4, 1, 2), "K,Nr,Nt,B", np.stack([H, -H])),
    ],
)
def test_every_format_and_order_gives_the_same_channel(name, stored, axes, expected, tmp_path):
    WRITERS[name](tmp_path / name, stored)
    doubtful = axes is None and name.endswith(".mat")
    with pytest.warns(InputWarning, match="Nr,Nt,K") if doubtful else contextlib.nullcontext():
        file = read_channels(tmp_path / name, None, axes)
    np.testing.assert_array_equal(file.channels, expected)
    assert file.batched == (expected.ndim == 4)
    assert f"K=3, Nr={expected.shape[-2]}, Nt=4" in file.echo


def test_a_file_from_octave():
    n = np.arange(1, 25)
    expected = (n + 1j * n[::-1] ** 2 / 24).reshape(3, 4, 2).mT
    path = cases.DATA / "matlab/octave-v7.mat"
    np.testing.assert_allclose(read_channels(path, "H", "Nr,Nt,K").channels, expected)
    cells = read_channels(path, "C", None).channels
    np.testing.assert_allclose(np.vstack(cells), np.vstack([expected[0], expected[1, :1]]))
    with pytest.raises(ValueError, match=r"H, C.*--variable"):
        read_channels(path, None, None)


def test_v73_cells_and_matlabs_dropped_last_axis(tmp_path):
    save_v73(tmp_path / "a.mat", C=[H[0], H[1, :1]], one=H[0])
    cells = read_channels(tmp_path / "a.mat", "C", None).channels
    np.testing.assert_array_equal(np.vstack(cells), np.vstack([H[0], H[1, :1]]))
    np.testing.assert_array_equal(
        read_channels(tmp_path / "a.mat", "one", "Nr,Nt,K").channels, H[:1]
    )


@pytest.mark.parametrize("name", WRITERS)
def test_bad_files_and_orders_are_refused(name, tmp_path):
    path = tmp_path / name
    WRITERS[name](path, H)
    for axes in ("K,Nt", "K,K,Nt", "K,Nr,Q", "C,Nr,Nt", "K,C,Nt"):
        with pytest.raises(ValueError, match="axes"):
            read_channels(path, None, axes)
    for content in (path.read_bytes()[:300], b"", b"# Created by Octave"):
        path.write_bytes(content)
        with pytest.raises(ValueError, match=name):
            read_channels(path, None, None)


@pytest.mark.parametrize(
    ("name", "shape", "likely"),
    [
        ("v5.mat", (2, 8, 3), "Nr,Nt,K"),
        ("v73.mat", (2, 8, 3), "Nr,Nt,K"),
        ("v5.mat", (3, 2, 8), "K,Nr,Nt"),
        ("v5.mat", (8, 2, 3), "Nt,Nr,K"),
        ("v5.mat", (500, 3, 16), "B,K,Nt"),
        ("v5.mat", (2, 8, 3, 10), "Nr,Nt,K,B"),
        ("a.npy", (2, 8, 3), "Nr,Nt,K"),
        ("a.npz", (3, 8, 1), "K,Nt"),
        ("a.h5", (8, 1), "Nt"),
    ],
)
def test_a_doubtful_default_is_kept_and_the_likely_order_named(name, shape, likely, tmp_path):
    stored = cases.gaussian(shape, 1)
    WRITERS[name](tmp_path / name, stored)
    with pytest.warns(InputWarning, match=rf"likely order is --axes {likely}(, | |$)"):
        channels = read_channels(tmp_path / name, None, None).channels
    np.testing.assert_array_equal(channels, stored if len(shape) > 2 else stored[:, None])
    read_channels(tmp_path / name, None, likely)


@pytest.mark.parametrize("name", WRITERS)
@pytest.mark.parametrize(("axis", "likely"), [(0, "C,K,Nr,Nt"), (3, "K,Nr,Nt,C")])
def test_a_real_array_that_looks_like_two_parts_warns(name, axis, likely, tmp_path):
    WRITERS[name](tmp_path / name, np.stack([H.real, H.imag], axis))
    with pytest.warns(InputWarning) as caught:
        read_channels(tmp_path / name, None, None)
    assert f"--axes {likely}" in str(caught[0].message)


@pytest.mark.parametrize("name", SAVERS)
@pytest.mark.parametrize(("real", "imag"), [("H_real", "H_imag"), ("Hr", "Hi"), ("H", "H_im")])
def test_parts_in_two_variables(name, real, imag, tmp_path):
    path = tmp_path / name
    SAVERS[name](path, **{real: H.real, imag: H.imag, "n": 3.0})
    for variable in (real, None):
        np.testing.assert_array_equal(read_channels(path, variable, "K,Nr,Nt", imag).channels, H)
    remedy = f"--variable {real} --imag {imag}"
    with pytest.raises(ValueError, match=remedy):
        read_channels(path, None, "K,Nr,Nt")
    for part in (real, imag):
        with pytest.warns(InputWarning, match=remedy):
            read_channels(path, part, "K,Nr,Nt")
    for wrong in (real, "n"):
        with pytest.raises(ValueError, match="two real arrays of one shape"):
            read_channels(path, real, "K,Nr,Nt", wrong)


def test_sionnas_tensor_needs_no_axes(tmp_path):
    path = tmp_path / "h.npy"
    np.save(path, H.reshape(1, 3, 2, 1, 4, 1, 1))
    np.testing.assert_array_equal(read_channels(path, None, None).channels, H, strict=True)
    tensor = cases.gaussian((2, 3, 2, 1, 4, 5, 6), 1)
    np.save(path, tensor)
    expected = [tensor[b, :, :, 0, :, t, f] for b, t, f in np.ndindex(2, 5, 6)]
    for axes in (None, "B,K,Nr,Nt,B,B"):
        np.testing.assert_array_equal(read_channels(path, None, axes).channels, expected)
    np.save(path, tensor.swapaxes(0, 3))
    with pytest.raises(ValueError, match=r"\(1, 3, 2, 2, 4, 5, 6\)"):
        read_channels(path, None, None)


def test_labels_that_fit_in_two_ways_warn(tmp_path):
    np.save(tmp_path / "h.npy", H.reshape(1, 3, 2, 1, 4))
    with pytest.warns(InputWarning, match=r"as \(3, 2, 1, 4\)"):
        file = read_channels(tmp_path / "h.npy", None, "B,K,Nr,Nt")
    np.testing.assert_array_equal(file.channels, H[None])


def test_a_channel_of_zeros_warns(tmp_path):
    np.save(tmp_path / "h.npy", 0 * H)
    with pytest.warns(InputWarning, match="all zeros"):
        read_channels(tmp_path / "h.npy", None, None)
