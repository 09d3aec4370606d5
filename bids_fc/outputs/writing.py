"""Writing by rename, so that no partial file ever has a final name; and the dataset's own top-level files."""

import contextlib
import os
import uuid
from collections.abc import Callable, Iterable, Mapping
from pathlib import Path

from bids_fc._version import __version__, source_commit
from bids_fc.errors import DataError, UsageError
from bids_fc.inputs.formats.text import read_mapping, read_text
from bids_fc.outputs.formats import json_bytes
from bids_fc.types import Json

# It rises only with a change that needs a migration.
FORMAT_VERSION = 1
# Where there are too many files to hold at once, a function makes each one's bytes.
Content = bytes | Callable[[], bytes]
# Contents by path, in the order in which they get their names.
Files = dict[Path, Content]
INDEX_NAME = "README.md"
INDEX = """# Functional connectivity, by bids_fc

Start with `group.html` for the results, and with `sub-*.html` for the quality of each run. Of the many other files,
most users want only these. `<M>` is an estimator, such as `joint` or `ca`.

| File | What it holds |
| --- | --- |
| `sub-*/**/*_meas-<M>_stat-estimate_relmat.tsv` | One run's matrix. `stat-se` beside it has its standard errors. |
| `sub-*/**/*_meas-<M>_edges.tsv.gz` | Under `--outputs compact`, those standard errors instead. |
| `sub-*/**/*_seed-<name>_stat-estimate_boldmap.*` | With `--seed-maps`, one run's correlation with a seed. |
| `group/*_seed-<name>_clusters.tsv` | The clusters in which a term changes that correlation. |
| `group/*_meas-<M>_stat-mean_relmat.tsv` | The mean matrix. |
| `group/*_connectome.tsv` | The test of each term over the whole connectome. Report its smallest `pfwe`. |
| `group/*_networks.tsv`, `group/*_edges.tsv` | The tests of each pair of networks, and of each edge. |
| `group/*_prediction.tsv` | How well each target was predicted. |
| `group/cleaning.tsv` | The cleaning strategies side by side, if there are several. |
| `group/*_runs.tsv` | Each run's quality, and whether it was included. |
| `group/figures/` | The figures of the group's report as SVG, with their captions in `captions.tsv`. |
| `sourcedata/` | A copy of the tables about your subjects. Check it before you share this folder. |

In Python, `bids_fc.load_study("this folder")` reads all matrices with their covariates. If a subject has no report, the
participant level writes it with `--reports-only`.
"""
SOURCE_DATASET = "preprocessed"
BUILT_IN_LICENCES = dict.fromkeys(("Schaefer100", "Schaefer200", "Schaefer400"), "MIT") | {
    "DesikanKilliany": "BSD-3-Clause",
    "Subcortex": "BSD-3-Clause",
}
# The validator knows none of draft BEP017's names yet, and takes an atlas's description for a stray sidecar.
BIDSIGNORE = """*.html
group
log
logs
figures
*_relmat.*
*_timeseries.*
*_nodeindices.*
*_nodemetrics.*
*_graphmetrics.*
*_graph.graphml
*_activation.*
*_arrays.npz
*_edges.tsv.gz
*_preview.npz
*_anatomy.npz
*_boldmap.*
atlas-*_description.json
"""


def sidecar_bytes(content: Json) -> bytes:
    """With the software that wrote it."""
    software = {"Software": f"bids_fc {__version__}", "SoftwareCommit": source_commit()}
    return json_bytes(content | software | {"FormatVersion": FORMAT_VERSION})


def _holds(path: Path, content: bytes) -> bool:
    return path.is_file() and path.stat().st_size == len(content) and path.read_bytes() == content


def _sweep(files: Mapping[Path, Content]) -> None:
    """Remove the temporary copies of these files that a killed job has left."""
    for folder in {path.parent for path in files}:
        for leftover in folder.glob(".*.part"):
            final_name = leftover.name[1:].rsplit(".", 2)[0]
            if folder / final_name in files:
                leftover.unlink(missing_ok=True)


def write_files(files: Mapping[Path, Content], replaced: Iterable[Path] = ()) -> None:
    """Write all under temporary names, remove the ``replaced`` files, and then rename the new ones in their order.

    So a write that fails leaves all the old files.
    """
    staged: dict[Path, Path] = {}
    try:
        for path, given in files.items():
            content = given() if callable(given) else given
            if _holds(path, content):
                continue
            path.parent.mkdir(parents=True, exist_ok=True)
            staged[path] = path.with_name(f".{path.name}.{uuid.uuid4().hex[:8]}.part")
            try:
                staged[path].write_bytes(content)
            except OSError as error:
                raise OSError(error.errno, error.strerror, str(path)) from None
        for path in replaced:
            if path in staged or path not in files:
                path.unlink(missing_ok=True)
        for path, temporary in staged.items():
            # Another job that has just written the same file may have swept ours away.
            try:
                os.replace(temporary, path)
            except FileNotFoundError:
                if not path.exists():
                    raise
    finally:
        for temporary in staged.values():
            with contextlib.suppress(OSError):
                temporary.unlink()
    _sweep(files)


def check_format(path: Path, content: Json) -> None:
    version = content.get("FormatVersion")
    if not isinstance(version, int) or version > FORMAT_VERSION:
        raise DataError(
            f"{path}: its FormatVersion is {version}, and this bids_fc reads up to {FORMAT_VERSION}. Upgrade it."
        )


def check_output_folder(output: Path) -> None:
    description = output / "dataset_description.json"
    if description.exists():
        content = read_mapping(description)
        if "bids_fc" not in str(content.get("GeneratedBy")):
            raise UsageError(f"{output} holds another dataset, which bids_fc will not write into. Name a new folder.")
        check_format(description, content)


def index_files(output: Path) -> Files:
    """Nothing if the folder has a README, which may be the user's own."""
    return {} if any(output.glob("README*")) else {output / INDEX_NAME: INDEX.encode()}


def write_dataset_files(output: Path, derivatives: Path) -> None:
    """Files that are there already are kept: users add their authors and licence to them."""
    description = {
        "Name": "Functional connectivity estimated by bids_fc",
        "BIDSVersion": "1.11.0",
        "DatasetType": "derivative",
        "GeneratedBy": [{"Name": "bids_fc", "Version": __version__, "Description": "Matrices follow draft BEP017."}],
        "DatasetLinks": {SOURCE_DATASET: derivatives.as_uri()},
        "FormatVersion": FORMAT_VERSION,
    }
    files = {output / ".bidsignore": BIDSIGNORE.encode(), output / "dataset_description.json": json_bytes(description)}
    new = {path: content for path, content in files.items() if not path.exists()}
    if output / ".bidsignore" not in new:
        # A folder from an earlier release does not hide every kind of file yet.
        lines = read_text(output / ".bidsignore").splitlines()
        new[output / ".bidsignore"] = "\n".join(
            [*lines, *(p for p in BIDSIGNORE.split() if p not in lines), ""]
        ).encode()
    write_files({**new, **index_files(output)})


def write_atlas_descriptions(output: Path, labels: Iterable[str]) -> None:
    """BIDS recommends one for each atlas in a file's name. Those that users have filled in are kept."""
    files = {}
    for label in labels:
        licence = " and ".join(BUILT_IN_LICENCES.get(part, "Not known to bids_fc") for part in label.split("+"))
        # BIDS requires Name. AtlasName was released, and stays.
        description = {"Name": label, "AtlasName": label, "License": licence}
        files[output / f"atlas-{label}_description.json"] = json_bytes(description)
    write_files({path: content for path, content in files.items() if not path.exists()})
