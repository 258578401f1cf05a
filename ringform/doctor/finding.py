"""One line of the doctor's report."""

from enum import Enum

from msgspec import Struct


class Result(Enum):
    OK = "ok"
    WARN = "warn"
    FAIL = "fail"
    SKIP = "skip"  # it does not apply here, or an earlier failure prevents it


class Finding(Struct, frozen=True):
    check: str
    result: Result
    message: str  # for a warning or a failure: the cause, then the fix
