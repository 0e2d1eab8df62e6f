"""Channel arrays, MATLAB's files, limits, and damaged files of every type."""

import contextlib
import dataclasses
import io
import itertools
import struct
import tempfile
import warnings
import zipfile
import zlib
from pathlib import Path

import h5py
import numpy as np
import pytest
from helpers import CASES, case, sample
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.io import savemat

import ee_cvx as ee
from ee_cvx.studies.figures import STUDIES
from ee_cvx.studies.file import read_study
from tests.readers.test_harvest import LAYOUTS

H = np.random.default_rng(0).normal(size=(3, 4, 2, 2)).view(complex)[..., 0]
CNR = abs(H) ** 2 / 0.5
AXES = "epoch,subcarrier,user"


def save_v73(path, variables):
    """As MATLAB does: a 512-byte preamble, reversed axes, and complex numbers as pairs."""
    with h5py.File(path, "w", userblock_size=512) as file:
        for name, value in variables.items():
            value = np.ascontiguousarray(value.T)
            file[name] = value.view([("real", "f8"), ("imag", "f8")]) if np.iscomplexobj(value) else value


@pytest.mark.parametrize(
    ("name", "write", "options"),
    [
        ("h.npy", lambda p: np.save(p, H.transpose(2, 0, 1)), {"axes": ("user", "epoch", "subcarrier")}),
        ("h.npz", lambda p: np.savez(p, g=abs(H) ** 2, other=H), {"axes": AXES, "variable": "g", "kind": "gain"}),
        ("h.mat", lambda p: savemat(p, {"g": 20 * np.log10(abs(H)), "n": 3}), {"axes": AXES, "kind": "dB"}),
        ("h.mat", lambda p: savemat(p, {"run": {"H": H}}), {"axes": AXES, "variable": "run.H"}),
        ("h.mat", lambda p: save_v73(p, {"H": H}), {"axes": AXES}),
        (
            "sionna.npy",
            lambda p: np.save(p, np.tile(H.transpose(0, 2, 1)[:, :, None, None, None, None], (1, 1, 1, 1, 1, 14, 1))),
            {"axes": "epoch,user,0,0,0,0,subcarrier"},
        ),
    ],
)
def test_channel_arrays(tmp_path, name, write, options):
    write(tmp_path / name)
    assert ee.read_channels(tmp_path / name, noise_power="500 mW", **options) == pytest.approx(CNR)


def long_form():
    rows = (
        f"{k + 1};{j};{i};{H[j, i, k].real};{H[j, i, k].imag}" for k, j, i in itertools.product(*map(range, (2, 3, 4)))
    )
    return ["User; Epoch;SUBCARRIER;Re;Im", *(row.replace(".", ",") for row in rows)]


def test_long_form_csv_in_decibels_with_remarks(tmp_path):
    (tmp_path / "h.csv").write_text("user,remarks,Gain (dB)\n0,near,10\n1,far,-10\n")
    assert ee.read_channels(tmp_path / "h.csv", noise_power=2).ravel() == pytest.approx([5, 0.05])


@pytest.mark.parametrize(
    ("text", "cause"),
    [("user,path loss (dB)\n0,100\n1,110\n", "is a loss"), ("epoch,gain_db\n0,1\n1,1\n5,1\n", "missing after epoch 1")],
)
def test_long_form_csv_that_would_mislead(tmp_path, text, cause):
    (tmp_path / "h.csv").write_text(text)
    with pytest.raises(ee.InputError, match=cause):
        ee.read_channels(tmp_path / "h.csv", noise_power=1)


def test_a_saved_workspace_is_an_instance_unless_a_field_is_misplaced(tmp_path):
    variables = {"durations": 1.0, "arrivals": 0.0, "cnr": 5.0, "N": 3}
    savemat(tmp_path / "i.mat", variables)
    assert ee.load(tmp_path / "i.mat").cnr.shape == (1, 1, 1)
    savemat(tmp_path / "i.mat", variables | {"min_rate": 0})
    with pytest.raises(ee.InputError, match="min_rate"):
        ee.load(tmp_path / "i.mat")


def test_long_form_csv(tmp_path):
    path, lines = tmp_path / "h.csv", long_form()
    path.write_text("\n".join(lines), encoding="utf-16")
    assert ee.read_channels(path, noise_power=0.5) == pytest.approx(CNR)
    for changed, cause in ((lines[:-1], "epoch 2, subcarrier 3, user 2 has no row"), (lines + lines[1:2], "line 26")):
        path.write_text("\n".join(changed))
        with pytest.raises(ee.InputError, match=cause):
            ee.read_channels(path, noise_power=0.5)


@pytest.mark.parametrize(
    ("variables", "options", "cause"),
    [
        ({"a": np.array([np.ones(2), np.ones(3)], object), "b": "text"}, {"axes": AXES}, "'a' is a cell.*'b' is text"),
        ({"a": H, "b": H}, {"axes": AXES}, "variable="),
        ({"a": H}, {}, r"shape \(3, 4, 2\); name its axes"),
        ({"a": H}, {"axes": (2, 1, 0)}, "must name"),
        ({"a": H}, {"axes": "epoch,user"}, "names only 2"),
        ({"a": H}, {"axes": "epoch,user,5"}, "index 5"),
        ({"a": H.real}, {"axes": AXES}, "kind="),
        ({"a": H.real}, {"axes": AXES, "kind": "gain"}, "non-negative"),
    ],
)
def test_bad_channels(tmp_path, variables, options, cause):
    savemat(tmp_path / "h.mat", variables)
    with pytest.raises(ee.InputError, match=cause):
        ee.read_channels(tmp_path / "h.mat", noise_power=1, **options)


@pytest.mark.parametrize("write", [savemat, save_v73])
def test_matlabs_dropped_axes_and_column_vectors(tmp_path, write, cli):
    instance = dataclasses.replace(case("small"), cnr=case("small").cnr[..., :1], system=ee.System())
    best = ee.solve(instance).allocation
    write(
        "i.mat",
        {"durations": instance.durations[None], "arrivals": instance.arrivals[:, None], "cnr": instance.cnr[..., 0]},
    )
    radio = {"share": best.share[..., 0], "power": best.power[..., 0], "scratch": np.eye(2)}
    write("a.mat", radio | {"harvest_draw": best.harvest_draw[:, None], "grid_draw": best.grid_draw[None]})
    assert cli("check", "i.mat", "a.mat", "--json").json["optimal"]


def test_typed_json_in_any_encoding_and_letter_case(tmp_path):
    text = (CASES / "time-sharing.json").read_text().replace('max_transmit_power":10.0', 'Max Transmit Power":"40 dBm"')
    (tmp_path / "x.JSON").write_text(text.replace('"format"', '"Format"').replace(",", ",\r\n"), encoding="utf-16")
    assert ee.load(tmp_path / "x.JSON").system == case("time-sharing").system


def huge_header():
    file = io.BytesIO()
    np.lib.format.write_array_header_1_0(file, {"descr": "<f8", "fortran_order": False, "shape": (10**5, 10**5, 10)})
    return file.getvalue()


def test_input_past_a_limit_is_refused_before_it_is_unpacked(tmp_path):
    with zipfile.ZipFile(tmp_path / "x.npz", "w") as archive:
        archive.writestr("cnr.npy", huge_header())
    savemat(tmp_path / "x.mat", {"cnr": np.ones((3, 5))})
    data = (tmp_path / "x.mat").read_bytes()
    packed = zlib.compress(data[128:].replace(struct.pack("<ii", 3, 5), struct.pack("<ii", 10**6, 10**6)))
    (tmp_path / "x.mat").write_bytes(data[:128] + struct.pack("<II", 15, len(packed)) + packed)
    with h5py.File(tmp_path / "v73.mat", "w") as file:
        file.create_dataset("cnr", (10**5, 10**5), "f8", chunks=True)
    for name in ("x.npz", "x.mat", "v73.mat"):
        with pytest.raises(ee.InputError, match="too large"):
            ee.load(tmp_path / name)
    (tmp_path / "x.json").write_text("[" * 10**5)
    with pytest.raises(ee.InputError, match="nesting"):
        ee.load(tmp_path / "x.json")


def test_the_limit_for_one_cone_a_link_points_to_bundles():
    instance = ee.Instance(durations=np.ones(2000), arrivals=np.zeros(2000), cnr=np.ones((2000, 128, 5)))
    with pytest.raises(ee.InputError, match="bundles"):
        ee.OfflineModel(instance).solve(bundles=False)


def saved(value, suffix):
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / f"x{suffix}"
        savemat(path, value) if isinstance(value, dict) else ee.save(value, path)
        return path.read_bytes()


def channels(path):
    return ee.read_channels(path, noise_power=1, axes=AXES)


SOLVED = lambda: ee.solve(case("time-sharing"))  # noqa: E731
SOUND = {
    "instance.json": (lambda: (CASES / "time-sharing.json").read_bytes(), ee.load),
    "solution.json": (lambda: saved(SOLVED(), ".json"), ee.load),
    "solution.npz": (lambda: saved(SOLVED(), ".npz"), ee.load),
    "solution.mat": (lambda: saved(SOLVED(), ".mat"), ee.load),
    "uncompressed.mat": (lambda: saved({"system": {"overflow": "spill"}, "cnr": H, "arrivals": 1.0}, ".mat"), ee.load),
    "channels.mat": (lambda: saved({"H": H}, ".mat"), channels),
    "channels.csv": (lambda: "\n".join(long_form()).encode(), channels),
    "study.toml": (STUDIES["harvest"].read_bytes, read_study),
} | {
    f"{name.replace(':', '')}.csv": (text.encode, lambda p, o=options: ee.read_harvest(p, **o))
    for name, (text, options) in LAYOUTS.items()
}
EDITS = st.tuples(
    st.floats(0, 1),
    st.integers(0, 6),
    st.binary(max_size=2) | st.sampled_from([b"9", b"-", b",", b'"', b"\n", b"[]", b"e999", b"null"]),
)


@pytest.mark.parametrize("examples", sample([15], of=[60]))
@pytest.mark.parametrize("name", SOUND)
def test_a_mangled_file_gives_a_result_or_an_input_error(name, examples, tmp_path):
    make, reader = SOUND[name]
    sound, refused = make(), []

    @settings(max_examples=examples)
    @given(st.lists(EDITS, min_size=1, max_size=3), st.booleans())
    def mangle(edits, in_place):
        data = bytearray(sound)
        for place, removed, added in edits:
            at = int(place * len(data))
            data[at : at + (len(added) if in_place else removed)] = added
        (tmp_path / name).write_bytes(data)
        refused.append(True)
        with contextlib.suppress(ee.InputError), warnings.catch_warnings():
            warnings.simplefilter("ignore", UserWarning)
            refused[-1] = reader(tmp_path / name) is None

    mangle()
    assert any(refused)
