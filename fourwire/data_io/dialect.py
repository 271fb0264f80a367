"""What a file cannot say about itself, and a user may have to."""

import codecs
from collections.abc import Mapping
from dataclasses import dataclass, fields
from typing import Any
from zoneinfo import ZoneInfo, ZoneInfoNotFoundError

from fourwire.errors import Fault, InputError

DATE_ORDERS = ("dmy", "mdy", "ymd")
_DECIMALS = {".": ".", "point": ".", "dot": ".", ",": ",", "comma": ","}


@dataclass(frozen=True, kw_only=True)
class Dialect:
    """Each field is a keyword of every reader and a flag of every command. None: detect it."""

    decimal: str | None = None  # point or comma
    date_order: str | None = None  # one of DATE_ORDERS
    timezone: str | None = None  # of times without an offset, such as Europe/Madrid
    encoding: str | None = None  # of text files without a byte-order mark

    def __post_init__(self) -> None:
        causes = []
        if self.decimal is not None:
            if self.decimal.lower() not in _DECIMALS:
                causes.append(f"unknown decimal mark '{self.decimal}': use point or comma")
            object.__setattr__(self, "decimal", _DECIMALS.get(self.decimal.lower()))
        if self.date_order is not None:
            if self.date_order.lower() not in DATE_ORDERS:
                causes.append(f"unknown date order '{self.date_order}': use dmy, mdy or ymd")
            object.__setattr__(self, "date_order", self.date_order.lower())
        if self.timezone is not None:
            try:
                ZoneInfo(self.timezone)
            except (ZoneInfoNotFoundError, ValueError, OSError):
                causes.append(f"unknown time zone '{self.timezone}': use one like Europe/Madrid")
        if self.encoding is not None:
            try:
                b"1234".decode(self.encoding, "replace")
                codecs.getincrementaldecoder(self.encoding)
            except (LookupError, ValueError):
                causes.append(f"unknown encoding '{self.encoding}': use one like utf-8 or cp1250")
        if causes:
            raise InputError(map(Fault, causes))

    @classmethod
    def from_keywords(cls, keywords: Mapping[str, Any]) -> "Dialect":
        known = [item.name for item in fields(cls)]
        if unknown := sorted(set(keywords) - set(known)):
            raise InputError(f"unknown option {', '.join(unknown)}: use {', '.join(known)}")
        return cls(**keywords)
