"""The record of each result of the group level: its files, the command that made it, and what it was made from."""

from collections.abc import Iterable, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from pathlib import Path

import numpy as np

from bids_fc.core.edges import Nodes
from bids_fc.errors import BidsFcError
from bids_fc.inputs.bids.names import as_label
from bids_fc.outputs.covariates import located
from bids_fc.outputs.digests import digest, file_digest
from bids_fc.outputs.sets import OutputSet, set_of
from bids_fc.outputs.sidecars import read_record, to_json, unwritten
from bids_fc.outputs.writing import Files, sidecar_bytes, write_files
from bids_fc.types import Json

RECORDS_FOLDER = "group/records"
# The ``analysis`` of the group's page, which is a result of other results.
PAGE = "page"
# So is the table that compares the ways of cleaning.
CLEANING = "cleaning"
# The title of every result that the user did not ask for.
DESCRIPTIONS = "summaries of the cohort"


@dataclass(frozen=True, kw_only=True)
class ResultRecord:
    """What one analysis gave for one cohort. A later result with the same first three names takes its place.

    Attributes
    ----------
    cohort, analysis, label : str
        The cohort's name has no estimator if the result looks at several together.
    title : str
        What messages call it, such as "the model age".
    asked : bool
        Whether the user asked for it. Otherwise it describes the cohort, and every command makes it anew.
    has_own_runs : bool
        Whether it may rest on other runs than the cohort's means do.
    subjects : tuple of str
        Those that it rests on, if they may be others than the cohort's.
    options : dict
        Those of its command, as in a config file.
    locations : dict
        For each of them that names a file or a folder, how to find that again.
    estimates, tables : dicts by estimator
        The digest of its runs' estimates, and of what it took from the user's tables. Earlier releases kept none.
    regions : dict
        Each region's network and its x, y and z, as an answer had them. A later command may give others.
    shows : dict
        For the page and its figures, the digest of each result that they show, by the name of its record.
    files : tuple of str
        Their paths within the output folder.
    doubt, removed : str
        Why it could not be checked; and why its files were removed, until the group level has said so.
    """

    output: Path = unwritten()
    cohort: str
    analysis: str
    label: str | None = None
    title: str
    asked: bool = False
    has_own_runs: bool = False
    subjects: tuple[str, ...] = ()
    options: Json = field(default_factory=dict)
    locations: dict[str, tuple[str, str]] = field(default_factory=dict)
    estimates: dict[str, str] = field(default_factory=dict)
    tables: dict[str, str] = field(default_factory=dict)
    regions: dict[str, tuple[str, float, float, float]] = field(default_factory=dict)
    shows: dict[str, str] = field(default_factory=dict)
    files: tuple[str, ...] = ()
    warnings: tuple[str, ...] = ()
    doubt: str = ""
    removed: str = ""

    @property
    def name(self) -> str:
        return f"{self.cohort}_result-{as_label(self.analysis)}" + (f"+{self.label}" if self.label else "")

    @property
    def path(self) -> Path:
        return self.output / RECORDS_FOLDER / f"{self.name}.json"

    @property
    def command(self) -> Json:
        """Its options, with the files where they are today."""
        return self.options | {key: str(located(place, self.output)) for key, place in self.locations.items()}

    @property
    def outputs(self) -> OutputSet:
        return set_of(self.output / "group" / f"{self.cohort}_result.json")

    def cohort_of(self, estimator: str) -> str:
        """The name of the cohort behind one of its ``estimates``."""
        return self.cohort if self.outputs.seed else self.outputs.with_estimator(estimator).name

    @property
    def paths(self) -> list[Path]:
        """Those of its files. An edited record must not lead to the removal of any file but the group level's."""
        return [self.output / name for name in self.files if name.startswith("group") and ".." not in Path(name).parts]

    @property
    def is_whole(self) -> bool:
        return not self.removed and all(path.exists() for path in self.paths)

    def listing(self, paths: Iterable[Path]) -> "ResultRecord":
        return replace(self, files=tuple(path.relative_to(self.output).as_posix() for path in paths))

    def on_regions(self, nodes: Nodes) -> "ResultRecord":
        rows = zip(nodes.networks.tolist(), *nodes.centres.T.tolist())
        return replace(self, regions=dict(zip(nodes.names, rows)))

    def own_nodes(self, nodes: Nodes) -> Nodes:
        """The cohort's ``nodes``, with the networks and positions that this result had."""
        of_cohort = self.on_regions(nodes).regions
        rows = [self.regions.get(name, row) for name, row in of_cohort.items()]
        networks, centres = np.array([row[0] for row in rows]), np.array([row[1:] for row in rows], dtype=float)
        return replace(nodes, networks=networks, centres=centres)

    def of_figures(self) -> "ResultRecord":
        """A record for its figures. They are a result of their own, so they outlast the page."""
        analysis = f"{self.analysis} figures"
        return ResultRecord(
            output=self.output, cohort=self.cohort, analysis=analysis, label=self.label, title="figures"
        )

    def showing(self, results: Iterable["ResultRecord"]) -> "ResultRecord":
        return replace(self, shows={result.name: result.content_digest() for result in results})

    def as_file(self) -> Files:
        return {self.path: sidecar_bytes(to_json(self))}

    def content_digest(self) -> str:
        """The digest of all that a page could show of it. Files in further folders are not shown."""
        shown = [file_digest(path) for path in self.paths if path.parent.name == "group" and path.exists()]
        return digest(shown, self.files, self.warnings, self.doubt)


def read_results(output: Path) -> list[ResultRecord]:
    records = []
    for path in sorted((output / RECORDS_FOLDER).glob("[!.]*.json")):
        # Another job may just have removed it. The files of a damaged one count as those of an earlier release.
        with suppress(BidsFcError, FileNotFoundError):
            records.append(read_record(ResultRecord, path, output=output))
    return records


def write_results(results: Sequence[tuple[ResultRecord, Files]]) -> None:
    """Write results with their records. Those that had their names, or one of their files, go whole."""
    files: Files = {}
    for record, contents in results:
        files |= contents | record.listing(contents).as_file()
    replaced: list[Path] = []
    for earlier in read_results(results[0][0].output):
        is_renewed = earlier.path in files
        if is_renewed or not files.keys().isdisjoint(earlier.paths):
            replaced += [path for path in earlier.paths if path not in files]
            if earlier.asked and not is_renewed:
                files |= replace(earlier, files=(), removed="a later result has the same files").as_file()
            elif not is_renewed:
                replaced.append(earlier.path)
    write_files(files, replaced)


def remove_result(record: ResultRecord, reason: str = "") -> None:
    """With a ``reason``, the record stays to hold that."""
    for path in record.paths:
        path.unlink(missing_ok=True)
    if reason:
        write_files(replace(record, files=(), removed=reason).as_file())
    else:
        record.path.unlink(missing_ok=True)
