import h5py
import numpy as np
import pytest
import scipy.io

from capabeam.io.channels import read_channels

from .. import cases

H = cases.gaussian((3, 2, 4), 0)
AS_MATLAB = H.transpose(1, 2, 0)


def save_v73(path, **variables):
    """MATLAB's layout: a 512-byte header, axes reversed, and complex as a compound."""

    def put(group, name, value):
        if isinstance(value, list):
            cells = [
                put(file.require_group("#refs#"), f"{name}{i}", v) for i, v in enumerate(value)
            ]
            return group.create_dataset(name, data=[[c.ref] for c in cells], dtype=h5py.ref_dtype)
        value = np.atleast_2d(value).T
        if np.iscomplexobj(value):
            value = np.rec.fromarrays([value.real, value.imag], names="real,imag")
        return group.create_dataset(name, data=value)

    with h5py.File(path, "w", userblock_size=512) as file:
        for name, value in variables.items():
            put(file, name, value)
    with open(path, "r+b") as raw:
        raw.write(b"MATLAB 7.3 MAT-file".ljust(124) + b"\0\2IM")


WRITERS = {
    "v5.mat": lambda path, h: scipy.io.savemat(
        path, {"H": h, "power": 3.0, "w": [1, 2, 3], "note": "x"}
    ),
    "v73.mat": lambda path, h: save_v73(path, H=h, power=3.0),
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
    ],
)
def test_every_format_and_order_gives_the_same_channel(name, stored, axes, expected, tmp_path):
    WRITERS[name](tmp_path / name, stored)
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
    for axes in ("K,Nt", "K,K,Nt", "K,Nr,Q"):
        with pytest.raises(ValueError, match="axes"):
            read_channels(path, None, axes)
    for content in (path.read_bytes()[:300], b"", b"# Created by Octave"):
        path.write_bytes(content)
        with pytest.raises(ValueError, match=name):
            read_channels(path, None, None)
