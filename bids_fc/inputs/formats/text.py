"""The one place where text files are decoded, and the one reader of JSON, TOML and YAML."""

import codecs
import json
import os
import re
import shlex
import tomllib
import unicodedata
from pathlib import Path
from typing import Any

from bids_fc.errors import DataError, MissingInput
from bids_fc.inputs.formats.memory import content_of
from bids_fc.limits import MAX_TEXT_BYTES
from bids_fc.types import Json

# Any code page decodes as Windows-1252. Other scripts show as long runs of high bytes, and stray UTF-8 as its pairs.
NOT_WESTERN = re.compile(rb"[\x80-\x9f\xa1-\xff]{4}|[\xc2\xc3][\x80-\xbf]")


def require_files(*paths: Path) -> None:
    """Raise unless all can be read. Links are never resolved: a dangling one is DataLad content not yet fetched."""
    if unfetched := [path for path in paths if path.is_symlink() and not path.exists()]:
        listed = " ".join(shlex.quote(str(path)) for path in unfetched)
        raise MissingInput(
            f"the content of {len(unfetched)} linked file(s) is not here. Fetch it: datalad get {listed}"
        )
    for path in (path for path in paths if content_of(path) is None):
        if not path.is_file():
            raise MissingInput(f"{path}: no such file. Check the path, and in a container that its folder is mounted.")
        if not os.access(path, os.R_OK):
            raise MissingInput(f"{path}: no permission to read it. Change its permissions, or run as its owner.")


def read_text(path: Path) -> str:
    """A file's text, from UTF-8, -16 or -32 with or without a byte-order mark, or Windows-1252, with any line ends."""
    require_files(path)
    if path.stat().st_size > MAX_TEXT_BYTES:
        raise DataError(f"{path}: larger than the limit of {MAX_TEXT_BYTES >> 20} MB for text. Is it the right file?")
    raw = path.read_bytes()
    encodings = ["utf-8-sig", "cp1252"]
    if raw.startswith((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE)):
        encodings = ["utf-32"]
    elif raw.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        encodings = ["utf-16"]
    elif b"\0" in raw[:2]:
        encodings = ["utf-16-be" if raw[0] == 0 else "utf-16-le"]
    for encoding in encodings:
        try:
            content = raw.decode(encoding)
        except UnicodeDecodeError:
            continue
        if encoding == "cp1252" and (foreign := NOT_WESTERN.search(raw)):
            line = raw.count(b"\n", 0, foreign.start()) + 1
            raise DataError(f"{path}, line {line}: the text is in an unknown or mixed encoding. Save it in UTF-8.")
        if "\0" not in content:
            content = re.sub(r"\r+\n?", "\n", content) if "\r" in content else content
            return unicodedata.normalize("NFC", content.replace("\ufeff", "").rstrip("\x1a"))
    raise DataError(f"{path}: this is not text, or its encoding is unknown. Save it as plain text in UTF-8.")


def _lookalike(content: str) -> str:
    """Names the first character that passes for a space, a quotation mark or a hyphen, as pasted text often has."""
    for number, line in enumerate(content.split("\n"), start=1):
        for character in re.sub(r'"[^"]*"|#.*', "", line):
            if not character.isascii() and unicodedata.category(character) in ("Zs", "Cf", "Pi", "Pf", "Pd", "Sm"):
                name = unicodedata.name(character, "special character").lower()
                return f"Line {number} has a {name} (U+{ord(character):04X}). Type that character again."
    return ""


def read_mapping(path: Path) -> Json:
    """The object in a JSON, TOML or YAML file, chosen by its extension."""
    content, suffix = read_text(path), path.suffix.lower()
    kind = {".toml": "TOML", ".yml": "YAML", ".yaml": "YAML"}.get(suffix, "JSON")

    def without_repeats(pairs: list[tuple[str, Any]]) -> Json:
        found = dict(pairs)
        if conflicts := [key for key, value in pairs if found[key] is not value and found[key] != value]:
            raise ValueError(f"'{conflicts[0]}' has two values")
        return found

    try:
        if kind == "YAML":
            import yaml

            try:
                value = yaml.safe_load(content)
            except yaml.YAMLError as error:
                raise ValueError(" ".join(str(error).split())) from None
        else:
            value = tomllib.loads(content) if kind == "TOML" else json.loads(content, object_pairs_hook=without_repeats)
    except (ValueError, RecursionError) as error:
        remedy = _lookalike(content) or "Correct it and try again."
        raise DataError(f"{path}: not valid {kind} ({error}). {remedy}") from None
    if not isinstance(value, dict):
        raise DataError(f"{path}: expected {kind} with names and values at the top. Correct it and try again.")
    return value
