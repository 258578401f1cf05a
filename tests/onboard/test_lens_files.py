import json
from contextlib import suppress

import cv2
import numpy as np
import pytest
import yaml
from hypothesis import given, settings
from hypothesis import strategies as st

from onboard.errors import BadInput
from onboard.lens.load import lenses_of, parse_lens, read_lens
from onboard.lens.model import Lens, Sensor
from onboard.lens.save import lens_yaml, save_lens
from tests.helpers import cli, make_ring

TERMS = (-0.25, 0.08, 0.001, -2e-05, 0.01)
PINHOLE = Lens("pinhole", (640, 480), 500.5, 501.5, 320.25, 240.75, TERMS)
FISHEYE = Lens("fisheye", (640, 480), 500.5, 501.5, 320.25, 240.75, TERMS[:4])
SPHERE = Lens("double_sphere", (640, 480), 500.5, 501.5, 320.25, 240.75, (-0.2, 0.6))
K = [500.5, 0, 320.25, 0, 501.5, 240.75, 0, 0, 1]

ROS = f"""image_width: 640
image_height: 480
camera_name: caméra
camera_matrix:
  rows: 3
  cols: 3
  data: {K}
distortion_model: plumb_bob
distortion_coefficients:
  rows: 1
  cols: 5
  data: {list(TERMS)}
"""
OST = """# oST version 5.0 parameters
[image]
width
640
height
480
[narrow_stereo/left]
camera matrix
500.5 0 320.25
0 501.5 240.75
0 0 1
distortion
-0.25 0.08 0.001 -0.00002 0.01
projection
400 0 320 0 0 400 240 0 0 0 1 0
"""
KALIBR = f"""cam0:
  camera_model: pinhole
  distortion_model: equidistant
  distortion_coeffs: {list(TERMS[:4])}
  intrinsics: [500.5, 501.5, 320.25, 240.75]
  resolution: &size [640, 480]
cam1:
  camera_model: omni
  resolution: *size
"""
MRCAL = f"""# a comment
{{
  'lensmodel': 'LENSMODEL_OPENCV5',
  'intrinsics': [500.5, 501.5, 320.25, 240.75, {", ".join(map(str, TERMS))},],
  'imagersize': [640, 480,],
  'optimization_inputs': b'c$}}{{#[,:&*',
}}
"""
PHOTON = {
    "resolution": {"width": 640.0, "height": 480.0},
    "cameraIntrinsics": {"rows": 3, "cols": 3, "data": K},
    "distCoeffs": {"rows": 1, "cols": 5, "data": TERMS},
    "lensmodel": "LENSMODEL_OPENCV",
}


def basalt(kind, **terms):
    camera = {
        "camera_type": kind,
        "intrinsics": {"fx": 500.5, "fy": 501.5, "cx": 320.25, "cy": 240.75, **terms},
    }
    return json.dumps({"value0": {"intrinsics": [camera], "resolution": [[640, 480]]}}, indent="\t")


def opencv(suffix, terms=TERMS, **more):
    storage = cv2.FileStorage(suffix, cv2.FILE_STORAGE_WRITE | cv2.FILE_STORAGE_MEMORY)
    for key, value in {"image_Width": 640, "image_Height": 480, **more}.items():
        storage.write(key, value)
    storage.writeComment("flags: +fix_k4")
    storage.write("Camera_Matrix", np.reshape(K, (3, 3)))
    storage.write("Distortion_Coefficients", np.array([terms]))
    return storage.releaseAndGetString()


FILES = {
    "ros": (ROS, PINHOLE),
    "ros message": (f"---\nheight: 480\nwidth: 640\nd: {list(TERMS)}\nk: {K}\n---\n", PINHOLE),
    "ros fisheye, misnamed key": (
        ROS.replace("distortion_model: plumb_bob", "camera_model: fisheye").replace(", 0.01]", "]"),
        FISHEYE,
    ),
    "ost, stereo": (OST + OST.replace("500.5", "400"), PINHOLE),
    "ost fisheye": (OST.replace(" 0.01\n", "\n"), FISHEYE),
    "opencv yaml": (opencv(".yml"), PINHOLE),
    "opencv xml": (opencv(".xml", fisheye_model=0), PINHOLE),
    "opencv json": (opencv(".json"), PINHOLE),
    "opencv fisheye": (opencv(".xml", TERMS[:4], fisheye_model=1), FISHEYE),
    "kalibr": (KALIBR, FISHEYE),
    "kalibr ds": (
        KALIBR.replace("pinhole", "ds").replace("equidistant", "none").replace("[500.5", "[-0.2, 0.6, 500.5"),
        SPHERE,
    ),
    "mrcal": (MRCAL, PINHOLE),
    "photonvision": (json.dumps(PHOTON), PINHOLE),
    "basalt ds": (basalt("ds", alpha=0.6, xi=-0.2), SPHERE),
    "basalt kb4": (basalt("kb4", k1=-0.25, k2=0.08, k3=0.001, k4=-2e-5), FISHEYE),
}


@pytest.mark.parametrize("name", FILES)
def test_each_format_reads_the_same_however_it_was_saved(name, tmp_path):
    text, expected = FILES[name]
    for encoding in ("utf-8", "utf-8-sig", "utf-16", "utf-16-be", "cp1252"):
        for saved in (
            text,
            text.replace("\n", "\r\n"),
            text.upper() if name != "mrcal" and "opencv" not in name else text,
        ):
            (tmp_path / "lens").write_bytes(saved.encode(encoding))
            assert read_lens(tmp_path / "lens") == expected


def test_real_files_give_their_expected_rays(data):
    files = json.loads((data / "lenses/expected_rays.json").read_text())["files"]
    assert len(files) >= 10
    for name, expected in files.items():
        points, blind = expected["points"], expected["pixels_with_no_ray_before_first_fold"]
        pixels = [
            part for pixel in [point["pixel"] for point in points] + blind for part in ("--pixel", *pixel)
        ]
        told = json.loads(cli("lens", data / "lenses" / name, "--json", *pixels).stdout)
        assert told["size"] == expected["size"]
        assert told["rays"][len(points) :] == [None] * len(blind)
        misses = np.array(told["rays"][: len(points)]) - [point["ray"] for point in points]
        assert np.degrees(np.linalg.norm(misses, axis=1)).max() < 1e-5, name


LAUGHS = "a0: &a0 [x, x, x, x, x, x, x, x, x]\n" + "".join(
    f"a{n + 1}: &a{n + 1} [{f'*a{n}, ' * 9}]\n" for n in range(9)
)
REFUSALS = {
    "LENSMODEL_CAHVOR": MRCAL.replace("OPENCV5", "CAHVOR"),
    "'omni'": KALIBR.replace("pinhole", "omni"),
    "'fov'": KALIBR.replace("equidistant", "fov"),
    "'eucm'": basalt("eucm", alpha=0.6, beta=1),
    "Add the key distortion_model": opencv(".yml", TERMS[:4]),
    "5 distortion coefficients, but equidistant takes 4": ROS.replace("plumb_bob", "equidistant"),
    "camera_matrix holds 13 numbers.*decimal comma": ROS.replace(".", ","),
    "distortion_coefficients.*decimal comma": ROS.replace(str(list(TERMS)), "[0,25, 0,1, 0, 0, 0,1]"),
    "'500,5'.*decimal comma": OST.replace("500.5", "500,5"),
    "Is camera_matirx a misspelling": ROS.replace("camera_matrix", "camera_matirx"),
    "'.nan' is not a finite": ROS.replace("0.08", ".nan"),
    "'1e999' is not a finite": ROS.replace("0.08", "1e999"),
    "transposed": ROS.replace(str(K), str(np.reshape(K, (3, 3)).T.ravel().tolist())),
    "must be in pixels": ROS.replace("500.5", "3.04").replace("501.5", "3.04"),
    "not inside the 320x480": ROS.replace("640", "320"),
    "image_width is given twice": ROS + "image_width: 1280\n",
    "line 7: not valid YAML": ROS.replace("data: [500.5", "data: ]500.5"),
    "Upgrade": ROS + "ringform: {format: 2}\n",
    "empty": "\n",
    "Python object": ROS + "x: !!python/object/apply:os.mkdir [made]\n",
    "aliases written out": LAUGHS + ROS,
    "100 YAML aliases": "a: &a 1\nb: [" + "*a, " * 101 + "]",
    "names nothing complete": "a: &a [*a]",
    "32 levels": "a: " + "[" * 40 + "]" * 40,
    "nesting": "a: " + "[" * 100_000,
    "levels of": '{"a": ' + "[" * 100_000,
    "of nesting": "<a>" * 100_000,
    "DOCTYPE": '<!DOCTYPE a [<!ENTITY b "c">]><a>&b;</a>',
    "2 MB": ROS + "#" * 2_000_000,
}


@pytest.mark.parametrize("cause", REFUSALS)
def test_a_bad_file_is_refused_with_its_name_and_the_cause(cause, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "bad.yaml").write_text(REFUSALS[cause])
    with pytest.raises(BadInput, match=f"bad.yaml: .*{cause}"):
        read_lens(tmp_path / "bad.yaml")
    assert not (tmp_path / "made").exists()


def test_photonvision_may_hold_its_pictures():
    assert parse_lens(json.dumps(PHOTON | {"observations": [{"snapshotData": "A" * 3_000_000}]})) == PINHOLE


@settings(max_examples=400)
@given(
    st.sampled_from([text for text, _ in FILES.values()] + [lens_yaml(PINHOLE)]),
    st.floats(0, 1),
    st.integers(0, 30),
    st.text(max_size=4) | st.text("-0123456789e.,:[]{}<>/\"' \n&*!", max_size=6),
)
def test_a_damaged_file_gives_a_lens_or_a_refusal(text, where, lost, added):
    at = int(where * len(text))
    with suppress(BadInput):
        lens = parse_lens(text[:at] + added + text[at + lost :])
        assert lens.rays([(lens.cx, lens.cy)])[0] == pytest.approx([0, 0, 1])


@given(
    st.sampled_from([("pinhole", 5), ("pinhole", 8), ("fisheye", 4), ("fisheye", 6)]),
    st.lists(st.floats(-0.1, 0.1), min_size=8, max_size=8),
)
def test_a_saved_lens_reads_back_exactly(form, terms):
    sensor = Sensor("imx708", (2304, 1296), (0, 0, 4608, 2592), 0.0)
    lens = Lens(
        form[0],
        (640, 480),
        500.1,
        500.2,
        320.3,
        240.4,
        tuple(terms[: form[1]]),
        0.5,
        sensor,
        ((1.5, 2.0),),
        0.12,
    )
    assert parse_lens(lens_yaml(lens)) == lens


def test_a_saved_lens_is_plain_ros_yaml():
    saved = yaml.safe_load(lens_yaml(FISHEYE))
    assert saved["camera_matrix"] == {"rows": 3, "cols": 3, "data": K}
    assert saved["distortion_model"] == "equidistant"
    assert saved["distortion_coefficients"] == {"rows": 1, "cols": 4, "data": list(TERMS[:4])}


def test_saving_keeps_every_file_that_it_replaces(tmp_path):
    path = tmp_path / "lens.yaml"
    path.write_text("mine")
    first, second = save_lens(PINHOLE, path), save_lens(FISHEYE, path)
    assert (first.read_text(), read_lens(second), read_lens(path)) == ("mine", PINHOLE, FISHEYE)


def test_a_ring_finds_its_lens_in_another_letter_case(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "Front.YAML").write_text(KALIBR)
    assert lenses_of(make_ring(more='[[cameras]]\nlens = "front.yaml"').robot(1)) == (FISHEYE,)


def test_the_verb_describes_a_lens_and_warns_of_an_odd_centre(tmp_path):
    (tmp_path / "lens.yaml").write_text(ROS.replace("240.75", "120"))
    result = cli("lens", tmp_path / "lens.yaml", "--pixel", 320.25, 120, "--pixel", "nan", 0)
    assert "pinhole, 640x480" in result.stdout
    assert "0.000 degrees off axis" in result.stdout
    assert "nan 0: no ray" in result.stdout
    assert "far from the middle" in result.stderr
