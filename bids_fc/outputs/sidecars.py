"""Between a typed record and its sidecar. The field ``repetition_time`` has the key ``RepetitionTime``."""

from dataclasses import MISSING, Field, field, fields, is_dataclass
from functools import cache
from pathlib import Path
from types import UnionType
from typing import Any, TypeVar, get_args, get_origin, get_type_hints

from bids_fc.errors import DataError
from bids_fc.inputs.formats.text import read_mapping
from bids_fc.outputs.writing import check_format
from bids_fc.types import Json

Record = TypeVar("Record")


def unwritten(default: Any = MISSING, factory: Any = MISSING) -> Any:
    """A field that is no key of the sidecar, such as where the sidecar lies."""
    return field(default=default, default_factory=factory, metadata={"unwritten": True})


@cache
def keyed_fields(kind: type) -> dict[str, tuple[Field[Any], Any]]:
    """The fields of a record that are written, each with its type, by their keys."""
    types = get_type_hints(kind)
    written = [member for member in fields(kind) if "unwritten" not in member.metadata]
    return {member.name.title().replace("_", ""): (member, types[member.name]) for member in written}


def _as_json(value: object) -> object:
    if isinstance(value, dict):
        return {key: _as_json(item) for key, item in value.items()}
    return to_json(value) if is_dataclass(value) else value


def to_json(record: object) -> Json:
    kind: type = type(record)
    return {key: _as_json(getattr(record, member.name)) for key, (member, _) in keyed_fields(kind).items()}


def _as_type(wanted: Any, value: Any) -> Any:
    if isinstance(wanted, UnionType):
        return None if value is None else _as_type(get_args(wanted)[0], value)
    if isinstance(wanted, type) and is_dataclass(wanted):
        return _from_json(wanted, value)
    if get_origin(wanted) is dict and is_dataclass(get_args(wanted)[1]):
        return {key: _from_json(get_args(wanted)[1], item) for key, item in value.items()}
    return tuple(value) if get_origin(wanted) is tuple else value


def _from_json(kind: type[Record], content: Json, **given: Any) -> Record:
    values = {}
    for key, (member, wanted) in keyed_fields(kind).items():  # type: ignore[arg-type]
        # A field that an earlier release did not write has a default.
        if key in content or member.default is member.default_factory is MISSING:
            values[member.name] = _as_type(wanted, content[key])
    return kind(**values | given)


def read_sidecar(path: Path) -> Json:
    content = read_mapping(path)
    check_format(path, content)
    return content


def read_record(kind: type[Record], path: Path, content: Json | None = None, **given: Any) -> Record:
    """The record in a sidecar, whose ``content`` may have been read already. ``given`` holds the unwritten fields."""
    try:
        return _from_json(kind, read_sidecar(path) if content is None else content, **given)
    except (KeyError, TypeError) as error:
        raise DataError(f"{path}: it lacks a valid {error}. Run the level that wrote it again.") from None
