"""The outcome of one check."""

from dataclasses import dataclass
from enum import StrEnum


class Status(StrEnum):
    OK = "ok"
    FAILED = "FAILED"
    SKIPPED = "skipped"

    @classmethod
    def of(cls, passed: bool) -> "Status":
        return cls.OK if passed else cls.FAILED


@dataclass(frozen=True)
class Verdict:
    status: Status
    description: str
