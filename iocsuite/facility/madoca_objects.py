"""A facility's MADOCA objects: those of its [madoca] table, and each subsystem's madoca.toml."""

from collections.abc import Iterable
from typing import Annotated

from pydantic import AfterValidator, Field

from iocs.config import Table
from iocsuite.facility import registry
from iocsuite.userio.errors import UserError
from iocsuite.userio.tomlfile import read_toml
from iocsuite.userio.validation import validate
from opi.madoca import AccessList, Equipment


def _access_list(text: str) -> str:
    AccessList(text)
    return text


class MadocaConfig(Table):
    """The [madoca] table."""

    acl: Annotated[str, Field(max_length=65536), AfterValidator(_access_list)] = "* iocsuite *"
    objects: tuple[Equipment, ...] = ()


class _ObjectsFile(Table):
    objects: tuple[Equipment, ...]


def standard_objects(subsystems: Iterable[str] = ()) -> list[Equipment]:
    """Those of the suite's own subsystems, and of any others that are named. Raises UserError."""
    owners: dict[str, str] = {}
    found: list[Equipment] = []
    for name in dict.fromkeys((*registry.built_in(), *subsystems)):
        if (path := registry.data_file(name, "madoca.toml")) is None:
            continue
        for equipment in validate(_ObjectsFile, read_toml(path), str(path), "").objects:
            if owners.setdefault(equipment.name, name) != name:
                raise UserError(f"{path}: {owners[equipment.name]} already has the object {equipment.name}")
            found.append(equipment)
    return found
