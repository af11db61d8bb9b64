"""Network addresses as users write them."""

import re
from dataclasses import dataclass
from typing import Self

from dplq.errors import InputError
from dplq.files.bundle import Manifest

DEFAULT_PORT = 50051


@dataclass(frozen=True)
class Address:
    host: str
    port: int

    @classmethod
    def parse(cls, text: str, flag: str, default_port: int = DEFAULT_PORT) -> Self:
        found = re.fullmatch(r"(?:\[([0-9a-fA-F:.]+)\]|([\w.-]*))(?::([0-9]{1,5}))?", text, re.ASCII)
        if not text or not found or text.isdigit() or int(found[3] or 0) > 65535:
            raise InputError(f"{flag} must be HOST:PORT with a port up to 65535, not {text!r}.")
        return cls(found[1] or found[2] or "0.0.0.0", int(found[3] or default_port))

    def __str__(self) -> str:
        return f"[{self.host}]:{self.port}" if ":" in self.host else f"{self.host}:{self.port}"


def cloud_address(manifest: Manifest, flag: str | None) -> Address:
    return Address.parse(flag, "--cloud", manifest.port) if flag else Address(manifest.host, manifest.port)
