"""What all groups of settings share."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, fields
from typing import Any, ClassVar, TypeVar

from cmlptr_geo.errors import CmlptrError
from cmlptr_geo.settings import checks

_Class = TypeVar("_Class", bound="Settings")


def setting(default: Any, text: str, metavar: str | None = None, **rules: Any) -> Any:
    """A field with its help text and rules.

    The text starts with a short label for the QGIS dialog, which a colon, a semicolon or a full
    stop ends.

    Numbers take limits named `above`, `least` or `most`, and `finite=False`. A type that is no
    number, flag or choice names its `check`.
    """
    return field(default=default, metadata={"help": text, "metavar": metavar, **rules})


def flag_of(name: str, prefix: str = "") -> str:
    """`psf_fwhm` is --psf-fwhm, and `nodata` with the prefix "hsi" is --hsi-nodata."""
    return "--" + f"{prefix}_{name}".lstrip("_").replace("_", "-")


@dataclass(frozen=True, kw_only=True)
class Settings:
    """A group of settings that checks itself when it is made."""

    title: ClassVar[str]
    """The heading of the group in --help."""
    python_place: ClassVar[str | None] = None
    """Where Python takes this group, which the command line takes together with the others."""

    def __post_init__(self) -> None:
        for name, value in checks.checked_values(type(self), vars(self), str).items():
            object.__setattr__(self, name, value)

    @classmethod
    def names(cls) -> list[str]:
        return [item.name for item in fields(cls)]

    @classmethod
    def from_keywords(
        cls: type[_Class], keywords: Mapping[str, Any], spell: Callable[[str], str] = str
    ) -> _Class:
        """Refuse unknown keys too. `spell` gives a setting's name as the user typed it."""
        for name in keywords:
            if name not in cls.names() and (remedy := _proper_place(name)):
                raise CmlptrError(f"unknown setting {name!r}; {remedy}")
        checks.refuse_unknown(keywords, cls.names())
        return cls(**checks.checked_values(cls, keywords, spell))


def _proper_place(name: str) -> str | None:
    own = name.removeprefix("hsi_").removeprefix("msi_")
    for group in Settings.__subclasses__():
        if group.python_place and own in group.names():
            return group.python_place.format(name=own)
    return None
