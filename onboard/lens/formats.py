"""What each calibration tool calls the parts of a lens. Of several cameras, the first counts."""

import logging
import re

from msgspec import structs

from onboard.errors import BadInput
from onboard.lens.fields import as_size, as_table, name_at, need, numbers, numbers_at, size_of, table_at
from onboard.lens.model import Lens, Sensor
from onboard.lens.optics import Model
from onboard.lens.syntax import Table, plain

# Of the `ringform:` section that `calibrate lens` adds to ROS's keys.
FORMAT = 1

MATRIX_KEYS = ("camera_matrix", "cameraIntrinsics", "intrinsic_matrix", "K", "mtx", "M1", "K1")
DISTORTION_KEYS = (
    "distortion_coefficients",
    "distortion_coeffs",
    "dist_coeffs",
    "dist_coeff",
    "distortion",
    "D",
    "dist",
    "D1",
)
MODEL_NAMES: dict[Model, tuple[str, ...]] = {
    "pinhole": (
        "plumb_bob",
        "rational_polynomial",
        "radtan",
        "radial-tangential",
        "pinhole-radtan8",
        "pinhole",
        "none",
    ),
    "fisheye": ("equidistant", "equi", "fisheye", "kb4", "kannala_brandt", "equidistant_tangential"),
    "double_sphere": ("ds", "double_sphere"),
}
BASALT_TERMS = {
    "pinhole": (),
    "pinhole-radtan8": ("k1", "k2", "p1", "p2", "k3", "k4", "k5", "k6"),
    "kb4": ("k1", "k2", "k3", "k4"),
    "ds": ("xi", "alpha"),
}


def lens_in(tree: Table) -> Lens:
    if tree.find("value0"):
        return _basalt(table_at(tree, "value0"))
    if cameras := [key for key, _ in tree.pairs if re.fullmatch(r"cam[0-9]+", plain(key))]:
        return _kalibr(table_at(tree, "cam0", cameras[0]))
    if tree.find("lensmodel", "lens_model") and tree.find("imagersize"):
        return _mrcal(tree)
    if tree.find("intrinsics") and tree.find("camera_model"):
        return _kalibr(tree)
    if tree.find(*MATRIX_KEYS, *DISTORTION_KEYS, "image_width"):
        return _with_calibration_notes(_camera_matrix(tree), tree)
    raise BadInput(
        "no lens in this file: it has no camera_matrix or intrinsics. Name a calibration from "
        "`ringform calibrate lens`, ROS, OpenCV, Kalibr, PhotonVision, mrcal or Basalt."
    )


def _unsupported(name: str) -> BadInput:
    return BadInput(
        f"the lens model {name!r} is not supported. Export a pinhole (radial-tangential or rational), "
        "equidistant or double-sphere model, or calibrate with `ringform calibrate lens`."
    )


def _model_named(name: str) -> Model:
    if re.fullmatch(r"lensmodel(opencv(4|5|8|12)?|pinhole)", plain(name)):
        return "pinhole"
    for model, names in MODEL_NAMES.items():
        if plain(name) in map(plain, names):
            return model
    raise _unsupported(name)


def _terms(name: str, values: list[float]) -> tuple[float, ...]:
    """The coefficients, if their count suits the model. Zeros that pad the list do not count."""
    counts = {"pinhole": (0, 4, 5, 8, 12, 14), "fisheye": (4,), "double_sphere": (2,)}[_model_named(name)]
    if plain(name) == "equidistanttangential":
        counts = (6,)
    if len(values) > counts[-1] and not any(values[counts[-1] :]):
        values = values[: counts[-1]]
    if len(values) not in counts:
        raise BadInput(
            f"there are {len(values)} distortion coefficients, but {name} takes "
            f"{' or '.join(str(count) for count in counts if count)}. Check the model's name and the list."
        )
    return tuple(values)


def _camera_matrix(tree: Table) -> Lens:
    """ROS's YAML, messages and ost.txt; OpenCV's YAML, XML and JSON; PhotonVision."""
    name = name_at(tree, "distortion_model", "lensmodel", "camera_model", "model_type", "model")
    for stated in (name, name_at(tree, "camera_model")):
        if stated:
            _model_named(stated)
    if xi := tree.find("xi"):
        raise _unsupported(f"omnidir (it has {xi[0]})")
    fx, skew, cx, zero, fy, cy, *last_row = numbers_at(tree, 9, *MATRIX_KEYS)
    if zero or last_row != [0, 0, 1]:
        raise BadInput("camera_matrix must read fx, skew, cx, 0, fy, cy, 0, 0, 1. Is it transposed?")
    values = numbers(*need(tree, *DISTORTION_KEYS))
    if switch := name_at(tree, "fisheye_model", "fisheye"):
        name = name or "plumb_bob" if switch.casefold() in ("0", "false", "no") else "equidistant"
    name = name or _unnamed_model(tree, values)
    return Lens(_model_named(name), size_of(tree), fx, fy, cx, cy, _terms(name, values), skew)


def _unnamed_model(tree: Table, values: list[float]) -> str:
    if len(values) != 4:
        return "plumb_bob"
    if not tree.find("projection_matrix", "projection"):
        raise BadInput(
            "four distortion coefficients suit both a fisheye and a pinhole, and no model is named. "
            "Add the key distortion_model, as equidistant or plumb_bob."
        )
    logging.getLogger(__name__).warning(
        "A lens file names no distortion_model. It is read as equidistant, the one model for which ROS "
        "writes four coefficients. If it is a pinhole, add a fifth of 0."
    )
    return "equidistant"


def _kalibr(camera: Table) -> Lens:
    projection, name = name_at(camera, "camera_model") or "pinhole", name_at(camera, "distortion_model")
    if plain(projection) == "ds":
        if plain(name) not in ("", "none"):
            raise _unsupported(f"{projection}-{name}")
        xi, alpha, fx, fy, cx, cy = numbers_at(camera, 6, "intrinsics")
        return Lens("double_sphere", size_of(camera), fx, fy, cx, cy, (xi, alpha))
    if plain(projection) != "pinhole":
        raise _unsupported(projection)
    need(camera, "distortion_model")
    model = _model_named(name)
    fx, fy, cx, cy = numbers_at(camera, 4, "intrinsics")
    values = [] if plain(name) == "none" else numbers(*need(camera, "distortion_coeffs"))
    return Lens(model, size_of(camera), fx, fy, cx, cy, _terms(name, values))


def _mrcal(tree: Table) -> Lens:
    name = name_at(tree, "lensmodel")
    model = _model_named(name)
    count = re.search(r"[0-9]+$", name)
    fx, fy, cx, cy, *values = numbers_at(tree, 4 + (int(count[0]) if count else 0), "intrinsics")
    return Lens(model, size_of(tree), fx, fy, cx, cy, _terms(name, values))


def _basalt(tree: Table) -> Lens:
    cameras, sizes = need(tree, "intrinsics")[1], need(tree, "resolution")[1]
    if not (isinstance(cameras, list) and isinstance(sizes, list) and cameras and sizes):
        raise BadInput("intrinsics and resolution must each list the cameras. Export the file again.")
    camera = as_table("intrinsics", cameras[0])
    name = name_at(camera, need(camera, "camera_type")[0])
    if name.casefold() not in BASALT_TERMS:
        raise _unsupported(name)
    named = table_at(camera, "intrinsics")
    keys = ("fx", "fy", "cx", "cy", *BASALT_TERMS[name.casefold()])
    fx, fy, cx, cy, *values = (numbers_at(named, 1, key)[0] for key in keys)
    size = as_size("resolution", numbers("resolution", sizes[0]))
    return Lens(_model_named(name), size, fx, fy, cx, cy, tuple(values))


def _with_calibration_notes(lens: Lens, tree: Table) -> Lens:
    if not tree.find("ringform"):
        return lens
    notes = table_at(tree, "ringform")
    if (version := numbers_at(notes, 1, "format")[0]) != FORMAT:
        raise BadInput(f"ringform.format is {version:g}, but this version reads {FORMAT}. Upgrade ringform.")
    outline = numbers(*(notes.find("covered_px") or ("", [])))
    if len(outline) % 2:
        raise BadInput("ringform.covered_px must list pairs of numbers. Calibrate again, or remove the key.")
    return structs.replace(
        lens,
        sensor=_sensor(table_at(notes, "sensor")) if notes.find("sensor") else None,
        covered_px=tuple(zip(outline[::2], outline[1::2], strict=True)),
        angle_error_deg=_optional_number(notes, "angle_error_deg"),
    )


def _sensor(table: Table) -> Sensor:
    mode = as_size("sensor.mode", numbers_at(table, 2, "mode")) if table.find("mode") else None
    crop = None
    if table.find("crop"):
        x, y, width, height = map(round, numbers_at(table, 4, "crop"))
        crop = x, y, width, height
    return Sensor(name_at(table, "model") or None, mode, crop, _optional_number(table, "focus_dioptres"))


def _optional_number(table: Table, key: str) -> float | None:
    return numbers_at(table, 1, key)[0] if table.find(key) else None
