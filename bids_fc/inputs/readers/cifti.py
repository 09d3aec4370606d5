"""Preprocessed runs as dense CIFTI series, with cortex and subcortex in one file."""

from concurrent.futures import ThreadPoolExecutor
from functools import lru_cache
from pathlib import Path

from nibabel.cifti2 import SeriesAxis

from bids_fc.core.arrays import Array
from bids_fc.errors import RunError
from bids_fc.inputs.bids.names import parse_name
from bids_fc.inputs.formats.cifti import open_dense, read_columns
from bids_fc.inputs.reader import Frames, RunFiles
from bids_fc.inputs.settings import PREPROCESSED
from bids_fc.inputs.surfaces.geometry import SurfaceHeader
from bids_fc.inputs.surfaces.reader import SurfaceReader


class CiftiReader(SurfaceReader):
    title = "CIFTI runs"
    rank = 1
    writes_cifti = True

    def __init__(self, kind: str, desc: str) -> None:
        super().__init__(kind, desc)
        self._opened = lru_cache(maxsize=1)(open_dense)

    def is_run(self, path: Path) -> bool:
        entities, suffix, extension = parse_name(path.name)
        return suffix == "bold" and extension == ".dtseries.nii" and entities.get("desc", PREPROCESSED) == self.desc

    def data_files(self, version: Path) -> tuple[Path, ...]:
        return (version,)

    def open(self, data: tuple[Path, ...]) -> SurfaceHeader:
        file = self._opened(data[0], RunError)
        if not isinstance(file.rows, SeriesAxis):
            raise RunError(f"{file.path}: its rows are not a time series. Preprocess it again.")
        return SurfaceHeader(models=file.models, volumes=len(file.rows), tr=float(file.rows.step))

    def read(self, files: RunFiles, columns: Array) -> Frames:
        file = self._opened(files.main, RunError)
        with ThreadPoolExecutor(1) as helper:
            views = helper.submit(self.views, files)
            return Frames(read_columns(file, columns, RunError), *file.scaling, views=views.result())


READER = CiftiReader
