"""GIFTI files, read one data array at a time. nibabel would hold them all, whatever size they claim."""

import base64
import gzip
import math
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import IO
from xml.etree import ElementTree

import nibabel as nib
import numpy as np

from bids_fc.core.arrays import Array
from bids_fc.errors import BidsFcError, DataError
from bids_fc.inputs.formats.images import reading
from bids_fc.inputs.formats.text import require_files
from bids_fc.limits import MAX_GRID_VOXELS, MAX_VERTICES


@dataclass(frozen=True, eq=False)
class DataArray:
    """One array, with what the file has said up to it. ``declared`` is the number of arrays that the file claims."""

    values: Array
    intent: str
    declared: int
    metadata: dict[str, str]
    labels: dict[int, str]


@contextmanager
def _opened(path: Path, kind: type[BidsFcError]) -> Iterator[IO[bytes] | gzip.GzipFile]:
    require_files(path)
    with reading(path, kind), gzip.open(path) if path.suffix == ".gz" else path.open("rb") as stream:
        try:
            yield stream
        except (ElementTree.ParseError, KeyError) as error:
            raise ValueError(f"it is not whole GIFTI: {error}") from None


def _decode(element: ElementTree.Element) -> Array:
    attributes = element.attrib
    shape = [int(attributes[f"Dim{axis}"]) for axis in range(min(int(attributes["Dimensionality"]), 6))]
    if not shape or min(shape) < 1 or shape[0] > 2 * MAX_VERTICES or math.prod(shape) > MAX_GRID_VOXELS:
        raise ValueError(f"it claims an array of {shape}, past the limit of {MAX_VERTICES:,} vertices")
    dtype = np.dtype(str(nib.nifti1.data_type_codes.dtype[attributes["DataType"]]))
    content, encoding = element.findtext("Data") or "", attributes["Encoding"]
    if encoding == "ASCII":
        values = np.array(content.split(), dtype=float).astype(dtype)
    elif encoding in ("Base64Binary", "GZipBase64Binary"):
        raw = base64.b64decode(content)
        if encoding == "GZipBase64Binary":
            inflater = zlib.decompressobj(wbits=47)
            raw = inflater.decompress(raw, math.prod(shape) * dtype.itemsize + 1)
        values = np.frombuffer(raw, dtype.newbyteorder(">" if attributes.get("Endian") == "BigEndian" else "<"))
    else:
        raise ValueError(f"its data are stored as {encoding}, which is not read")
    by_columns = attributes.get("ArrayIndexingOrder") == "ColumnMajorOrder"
    return values.reshape(shape, order="F" if by_columns else "C")


def data_arrays(path: Path, kind: type[BidsFcError] = DataError) -> Iterator[DataArray]:
    metadata: dict[str, str] = {}
    labels: dict[int, str] = {}
    declared = found = 0
    with _opened(path, kind) as stream:
        for event, element in ElementTree.iterparse(stream, events=("start", "end")):
            if (event, element.tag) == ("start", "GIFTI"):
                declared = int(element.attrib["NumberOfDataArrays"])
            elif (event, element.tag) == ("end", "MD"):
                metadata[(element.findtext("Name") or "").strip()] = (element.findtext("Value") or "").strip()
            elif (event, element.tag) == ("end", "Label"):
                labels[int(element.get("Key") or element.attrib["Index"])] = (element.text or "").strip()
            elif (event, element.tag) == ("end", "DataArray"):
                found += 1
                if found > declared:
                    break
                yield DataArray(_decode(element), element.get("Intent", ""), declared, metadata, labels)
                element.clear()
        if found != declared or not found:
            raise ValueError(f"it claims {declared} data arrays, and holds {'more' if found > declared else found}")


def require_hemisphere(path: Path, array: DataArray, side: int) -> None:
    """Refuse a file that says it is of the other hemisphere. ``side`` is 0 for the left and 1 for the right."""
    expected, other = ("CortexRight", "CortexLeft") if side else ("CortexLeft", "CortexRight")
    if array.metadata.get("AnatomicalStructurePrimary") == other:
        raise DataError(f"{path}: it says that it is {other}, but stands for {expected}. Swap the two hemispheres.")
