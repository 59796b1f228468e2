"""Systems in files, as they really come."""

import gzip
import sys
import zipfile

import h5py
import numpy as np
import pytest
import scipy.sparse as sp
from cases import changed, dense, loadmat, unsymmetric
from scipy.io import savemat
from scipy.io.matlab import MatlabObject

import uadi_rs as ua

MODEL = unsymmetric(6, 2, 3)
A, B, C, D, E = dense(MODEL)
TEXTS = {
    "A": "%%MatrixMarket matrix coordinate real symmetric\n% Stäbe\n"
    "2 2 3\n1 1 -2.5e3\n2 1 0.5\n2 2 -4\n",
    "B": "%%MatrixMarket matrix array integer general\n2 1\n1\n3\n",
    "C": "%%MatrixMarket matrix coordinate pattern general\n1 2 1\n1 2\n",
}
FROM_TEXTS = ua.System([[-2500, 0.5], [0.5, -4]], [1, 3], [0, 1])


def assert_equal(found, wanted):
    assert (found.E is None) == (wanted.E is None)
    assert all(map(np.array_equal, dense(found), dense(wanted)))


@pytest.mark.parametrize(
    ("name", "version"),
    [("m.mat", "4"), ("m.mat", "5"), ("m.mat", "7.3")]
    + [(x, "5") for x in ("m.npz", "m.zip", "m.mtx", "mA.mtx", "m.A", "m")],
)
def test_round_trips(tmp_path, name, version):
    empty = ua.System(np.zeros((0, 0)), np.zeros((0, 2)), np.zeros((3, 0)), D)
    # Each overwrites the last, and must leave none of its matrices behind.
    for system in (MODEL, changed(MODEL, A=A, E=None), ua.System(A, B), empty):
        ua.save(system, tmp_path / name, version=version)
        found = ua.load(tmp_path / name)
        assert_equal(found, system)
        assert sp.issparse(found.A) == sp.issparse(system.A)


def test_scipy_reads_what_is_saved(tmp_path):
    ua.save(MODEL, tmp_path / "m.mat")
    assert np.array_equal(loadmat(tmp_path / "m.mat")["E"].toarray(), E)


@pytest.mark.parametrize(
    ("variables", "wanted"),
    [
        ({"a": A, "b": B, "c": C, "d": D, "e": E}, MODEL),
        ({"note": "x", "model": {"sys": {"A": A, "B": B, "C": C, "D": D, "E": E, "Ts": 0}}}, MODEL),
        ({"A": A, "B": B.T, "C": C.T, "D": [], "E": []}, ua.System(A, B, C)),
        ({"A": A, "B": B, "C": C, "D": 0, "Ar": A[:2, :2], "Br": B[:2]}, ua.System(A, B, C)),
        (
            {"A": sp.csc_array(A), "B": B > 0, "C": np.int16(10 * C)},
            ua.System(A, B > 0, np.int16(10 * C)),
        ),
        ({"A": A, "B": B, "C": []}, ua.System(A, B)),
    ],
)
def test_matlab_files_as_people_save_them(tmp_path, variables, wanted):
    savemat(tmp_path / "m.mat", variables, do_compression=True)
    assert_equal(ua.load(tmp_path / "m.mat"), wanted)


@pytest.mark.parametrize(
    ("variables", "cause"),
    [
        ({"M": E, "K": A, "B": B}, r'structure or a heat problem.*load\(path, M="M", K="K"\)'),
        ({"M": E, "K": A, "C": A}, "no loads B, and C may be the damping"),
        ({"M": E, "K": A, "C": A, "B": B}, "damping, or the outputs"),
        *[({"A": A, "B": B, x: E}, f'E="{x}"') for x in ("m", "Mc", "Mass")],
        ({"A": np.array([A, 1.0, A], object), "B": np.array([B, 1.0], object)}, "parametric"),
        ({"A": A, "B": B, "M": E}, "name it E"),
        ({"one": {"A": A, "B": B}, "two": {"A": A, "B": B}}, "two systems"),
        ({"A1": A, "B1": B, "A2": A, "B2": B}, "two systems"),
        ({"A": A, "B": B, "a": A, "b": B}, "two systems"),
        ({"sys": MatlabObject(np.array([(A,)], [("a", object)]), "ss")}, "ss object"),
        ({"A": A, "B": B, "C": C, "D": 2.0}, "D has shape"),
        ({"A": A, "x": B}, r"no B.*A \(6×6\), x \(6×2\)"),
    ],
)
def test_what_is_refused_says_what_the_file_holds(tmp_path, variables, cause):
    savemat(tmp_path / "m.mat", variables)
    with pytest.raises(ua.InputError, match=cause):
        ua.load(tmp_path / "m.mat")


def test_structs_and_objects_in_v73(tmp_path):
    path = tmp_path / "m.mat"
    ua.save(MODEL, path, version="7.3")
    with h5py.File(path, "r+") as file:
        file.create_group("sys").attrs["MATLAB_class"] = np.bytes_("struct")
        for letter in "ABCDE":
            file.move(letter, f"sys/{letter.lower()}")
    assert_equal(ua.load(path), MODEL)
    with h5py.File(path, "r+") as file:
        file["sys"].attrs["MATLAB_class"] = np.bytes_("ss")
    with pytest.raises(ua.InputError, match="ss object"):
        ua.load(path)


@pytest.mark.parametrize(
    "encode",
    [
        str.encode,
        lambda x: x.replace("\n", "\r\n").encode("utf-8-sig"),
        lambda x: x.replace("\n", "\r").encode("latin-1"),
        lambda x: x.encode("utf-16"),
        lambda x: x.replace("e3", "D+03").replace(" ", "\t ").rstrip().encode(),
        lambda x: ("\n" + x.replace("\n", " \n\n").upper()).encode(),
    ],
)
def test_matrix_market_encodings(tmp_path, encode):
    for letter, text in TEXTS.items():
        (tmp_path / f"model.{letter}").write_bytes(encode(text))
    assert_equal(ua.load(tmp_path / "model.B"), FROM_TEXTS)


@pytest.mark.parametrize(
    "pattern", ["{}.mtx", "model{}.mtx", "model_{}.mtx.gz", "model.{}.gz", "v1.2.{}.mtx"]
)
def test_matrix_market_names(tmp_path, pattern):
    folder = tmp_path / "set"
    folder.mkdir()
    with zipfile.ZipFile(tmp_path / "set.zip", "w") as archive:
        for letter, text in TEXTS.items():
            content = gzip.compress(text.encode()) if pattern.endswith("gz") else text.encode()
            (folder / pattern.format(letter)).write_bytes(content)
            archive.writestr(f"inner/{pattern.format(letter.lower())}", content)
            archive.writestr(f"__MACOSX/._{pattern.format(letter)}", b"junk")
    for path in (folder, folder / pattern.format("A"), tmp_path / "set.zip"):
        assert_equal(ua.load(path), FROM_TEXTS)


@pytest.mark.parametrize(
    ("old", "new", "cause"),
    [
        ("0.5", "0,5", "line 5"),
        ("0.5", "1 000", "line 5"),
        ("2 2 -4\n", "", "truncated"),
        ("2 2 -4", "1 2 0.5", "both triangles"),
        ("%%", "", "header"),
    ],
)
def test_matrix_market_text_is_never_misread(tmp_path, old, new, cause):
    for letter, text in TEXTS.items():
        (tmp_path / f"{letter}.mtx").write_bytes(text.replace(old, new).encode())
    with pytest.raises(ua.InputError, match=cause):
        ua.load(tmp_path)


def test_other_files(tmp_path, result):
    np.savez(tmp_path / "plain.npz", a=A, b=B, c=C.astype(">f8"))
    assert_equal(ua.load(tmp_path / "plain.npz"), ua.System(A, B, C))
    np.savez(tmp_path / "pickled.npz", A=MODEL.A, B=B)
    result.save(tmp_path / "result.npz")
    ua.save(MODEL, tmp_path / "cut.mat")
    (tmp_path / "cut.mat").write_bytes((tmp_path / "cut.mat").read_bytes()[:300])
    (tmp_path / "notes.txt").write_text("x")
    for name in ("one.mtx", "two.mtx"):
        ua.save(MODEL, tmp_path / name)
    causes = {
        "pickled.npz": "pickled",
        "result.npz": "load_result",
        "cut.mat": "damaged",
        "": "2 systems",
    }
    for name, cause in (
        causes | {"notes.txt": "format", "gone.mat": "no file", "gone": "no file"}
    ).items():
        with pytest.raises(ua.InputError, match=cause):
            ua.load(tmp_path / name)
    with pytest.raises(ua.InputError, match="format"):
        ua.save(MODEL, tmp_path / "m.xlsx")


def test_a_missing_extra_names_its_install_command(tmp_path, result, monkeypatch):
    ua.save(MODEL, tmp_path / "m.mat", version="7.3")
    for module, call in [
        ("h5py", lambda: ua.load(tmp_path / "m.mat")),
        ("matplotlib.pyplot", result.plot),
        ("control", MODEL.to_control),
        ("pymor.models.iosys", MODEL.to_pymor),
    ]:
        monkeypatch.setitem(sys.modules, module, None)
        with pytest.raises(ImportError, match=f"pip install {module.split('.')[0]}"):
            call()
