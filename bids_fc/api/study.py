"""``load_study``: the participant level's outputs as arrays and tables."""

import filecmp
import os
import warnings
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import asdict, dataclass
from itertools import compress
from pathlib import Path
from typing import TYPE_CHECKING, Any
from urllib.parse import urlparse
from urllib.request import url2pathname

import numpy as np
import pandas as pd

from bids_fc.analyses.harmonization import harmonization_of
from bids_fc.analyses.model.checks import model_frame
from bids_fc.analyses.model.sites import design_with_site, site_as_written, with_site
from bids_fc.cohorts.covariates import Runs, observation_rows, visits_of
from bids_fc.cohorts.motion import with_stated_motion
from bids_fc.cohorts.sites import Harmonization, sites_of
from bids_fc.core.arrays import Array, mean_present
from bids_fc.core.edges import Nodes, edge_frame, from_pairs
from bids_fc.errors import BidsFcError, MissingInput, SelectionError, UsageError, WrongKind
from bids_fc.estimators.registry import find_estimator
from bids_fc.group.design import SUBJECT_COLUMN
from bids_fc.group.formula import parse_formula, quote_columns
from bids_fc.inputs.bids.filters import entity_key, matches
from bids_fc.inputs.bids.names import entities_of
from bids_fc.inputs.bids.participants import Participants, Visit, read_participants, tables_in, with_all_phenotypes
from bids_fc.inputs.formats.text import read_mapping
from bids_fc.outputs.cohort import SavedRuns, read_cohort_nodes
from bids_fc.outputs.covariates import COVARIATES_FOLDER, find_tables
from bids_fc.outputs.group_tables import RunEntry, run_columns
from bids_fc.outputs.records import read_estimate
from bids_fc.outputs.sets import OutputSet, find_results
from bids_fc.outputs.writing import SOURCE_DATASET, check_output_folder
from bids_fc.steps.group_selection import ALWAYS_POOLED, run_entry, varying_fields
from bids_fc.words import counted, first_few, listed

if TYPE_CHECKING:
    from bids_fc.drawing.plots import Axes, Figure, Shown

FURTHER_ENTITIES = {"participant_id": "sub", "scale": "scale", "series": "series", "diff": "diff", "difference": "diff"}


@dataclass(frozen=True, eq=False, kw_only=True, repr=False)
class Study:
    """What ``load_study`` gives. An observation is one run, or runs that were combined.

    Attributes
    ----------
    matrices : array of shape (observations, regions, regions)
        The estimates on their own scale, so correlations and not Fisher's z. NaN marks what is missing.
    se : array of the same shape, or None if the estimator has none
    table : pandas.DataFrame
        A row for each observation: ``participant_id``, the run's entities, the subject's covariates, and its quality.
    nodes : pandas.DataFrame
        A row for each region: ``index``, ``name``, ``network``, ``voxels``, ``coverage``, ``x``, ``y`` and ``z``.
    estimator, space : str
    """

    matrices: Array
    se: Array | None
    table: pd.DataFrame
    nodes: pd.DataFrame
    estimator: str
    space: str

    def __repr__(self) -> str:
        who = f"{counted(len(self.table), 'run')} of {counted(self.table['participant_id'].nunique(), 'subject')}"
        return f"<Study: {self.estimator}, {who}, {counted(len(self.nodes), 'region')}>"

    def to_frame(self) -> pd.DataFrame:
        """A row for each observation and edge. The index is the observation's row in ``table``."""
        errors = [None] * len(self.table) if self.se is None else self.se
        frames = [
            edge_frame(list(self.nodes["name"]), estimate=matrix, se=se) for matrix, se in zip(self.matrices, errors)
        ]
        edges = pd.concat(frames, keys=self.table.index).droplevel(1)
        return self.table[["participant_id"]].join(edges)

    def plot(self, ax: "Axes | None" = None) -> "Figure":
        """Draw the mean matrix."""
        from bids_fc.drawing.plots import plot_matrix

        return plot_matrix(self._shown(), ax)

    def _shown(self) -> "Shown":
        from bids_fc.drawing.plots import Shown

        scale = find_estimator(self.estimator).scale
        return Shown(
            values=scale.from_working(mean_present(scale.to_working(self.matrices))),
            scale=scale,
            label=f"Mean of {self.estimator} ({scale.unit})",
            names=list(self.nodes["name"]),
            networks=list(self.nodes["network"]),
            centres=self.nodes[["x", "y", "z"]].to_numpy(),
            space=self.space,
        )


def _chosen(output: Path, estimator: str, entities: dict[str, Any]) -> list[OutputSet]:
    results = find_results(output)
    if not results:
        raise MissingInput(
            f"{output}: there are no outputs of bids_fc here. Give the participant level's output folder."
        )
    check_output_folder(output)
    query: dict[str, Sequence[object]] = {"meas": [estimator]}
    for name, wanted in entities.items():
        key = FURTHER_ENTITIES.get(name) or entity_key(name)
        if key is None:
            raise UsageError(f"load_study: '{name}' is not an entity of a run, such as task, session, atlas or desc.")
        query[key] = wanted if isinstance(wanted, list | tuple) else [wanted]
    chosen = [result for result in results if matches(entities_of(result.path("")), query)]
    labels = pd.DataFrame([entities_of(result.path("")) for result in chosen or results]).fillna("None")
    if not chosen:
        present = "; ".join(
            f"{key}: {', '.join(labels[key].unique()[:8]) if key in labels else 'None'}" for key in query
        )
        raise SelectionError(f"{output}: no estimate matches. The outputs have {present}.")
    for key, asked in query.items():
        if absent := [
            label for label in asked if not any(matches(entities_of(one.path("")), {key: [label]}) for one in chosen)
        ]:
            warnings.warn(f"{output} has no estimate with {key} {listed(list(map(str, absent)))}.", stacklevel=3)
    for key in labels.columns.difference([*ALWAYS_POOLED, "acq", *query]):
        if labels[key].nunique() > 1:
            raise SelectionError(
                f"{output}: the runs differ in {key} ({listed(list(labels[key].unique()))}). Choose one, as with "
                f"{key}='{labels[key].max()}', or list those that were made with the same settings."
            )
    return chosen


def _table_files(output: Path, subjects: Sequence[str]) -> dict[str, Path]:
    """The tables about the subjects. Earlier releases kept no copy, so theirs are sought in the dataset."""
    found, copies = find_tables(output, [output], subjects, given=None), tables_in(output / COVARIATES_FOLDER, subjects)
    originals = {name: found.get(name) for name in copies if found.get(name) != output / name}
    if changed := [name for name, path in originals.items() if not path or not filecmp.cmp(path, copies[name])]:
        message = f"These tables have changed since they were copied, and their originals count: {first_few(changed)}."
        warnings.warn(message, stacklevel=4)
    description = output / "dataset_description.json"
    if link := description.exists() and read_mapping(description).get("DatasetLinks", {}).get(SOURCE_DATASET):
        return tables_in(Path(url2pathname(urlparse(link).path)), subjects) | found
    return found


def _subject_tables(output: Path, subjects: Sequence[str]) -> Participants:
    files = _table_files(output, subjects)
    tables = read_participants(files)
    if not tables.tables:
        warnings.warn(f"{output} has no covariates. To have them, copy participants.tsv into it.", stacklevel=3)
    tables, faults = with_all_phenotypes(tables, files)
    for fault in faults:
        warnings.warn(fault, stacklevel=3)
    return tables


def _covariate(tables: Participants, name: str, visits: Sequence[Visit]) -> tuple[Array, str]:
    """A column's values, and why they are text if most of them are numbers."""
    if codes := tables.codes_of_one_number(name):
        cause = f"It has codes that would be the same number: {first_few(codes)}."
    else:
        try:
            return tables.column(name, visits), ""
        except BidsFcError as error:
            cause = str(error)
    return tables.column(name, visits, categorical=True), cause


def _table(runs: Sequence[RunEntry], tables: Participants) -> pd.DataFrame:
    visits = visits_of(runs)
    columns: dict[str, Any] = dict(run_columns(runs))
    for name in dict.fromkeys(name for source in tables.tables for name in source.covariates):
        if name in columns:
            warnings.warn(f"Your column {name} was left out, because the runs have one of that name.", stacklevel=3)
            continue
        try:
            columns[name], cause = _covariate(tables, name, visits)
        except BidsFcError as error:
            warnings.warn(f"The column {name} was left out. {error}", stacklevel=3)
        else:
            if cause:
                warnings.warn(f"The column {name} was loaded as text. {cause}", stacklevel=3)
    quality = pd.DataFrame([asdict(run.quality) for run in runs])
    table = pd.DataFrame(columns)
    return table.mask(table == "").join(quality.drop(columns=list(columns), errors="ignore"))


def _node_frame(nodes: Nodes) -> pd.DataFrame:
    described = {"index": nodes.indices, "name": nodes.names, "network": nodes.networks}
    return pd.DataFrame(
        described | {"voxels": nodes.voxels, "coverage": nodes.coverage, **dict(zip("xyz", nodes.centres.T))}
    )


def _matrices(edges: Iterable[Array], runs: SavedRuns, diagonal: float) -> Array:
    matrices = np.empty((len(runs.records), len(runs.nodes), len(runs.nodes)))
    for matrix, of_run in zip(matrices, edges):
        matrix[:] = from_pairs(of_run, len(runs.nodes))
        np.fill_diagonal(matrix, np.where(np.isfinite(matrix).any(axis=1), diagonal, np.nan))
    return matrices


def _harmonization(column: str, model: str | None, runs: Runs, tables: Participants) -> Harmonization:
    """That of the group level, under --harmonize with this ``column`` and --model with this formula."""
    sites = sites_of(column, runs, tables)
    if model is None:
        return harmonization_of(column, sites, None, ())
    formula = parse_formula(quote_columns(model, tables.columns))
    site = site_as_written(formula, column)
    formula = with_site(formula, site)
    rows = observation_rows(formula.columns, runs, by_session=True)
    frame = model_frame(formula.columns, {*formula.as_factors, site}, runs, rows, tables)
    design = design_with_site(formula, frame, SUBJECT_COLUMN, site)
    if not design.kept.all():
        lacking = first_few(list(frame[SUBJECT_COLUMN][~design.kept].unique()))
        warnings.warn(f"ComBat did not learn from those who lack a value of the model: {lacking}.", stacklevel=3)
    return harmonization_of(column, sites, design, list(compress(rows, design.kept)))


def _harmonized_edges(runs: SavedRuns, harmonization: Harmonization) -> tuple[Array, Iterator[Array]]:
    """The estimates, and each run's SEs, which are scaled as its site's residuals are."""
    stored = runs.stored("estimate")
    harmonized, scale = harmonization(stored), stored.scale
    assert harmonized.site_scales is not None
    site_scales = harmonized.site_scales

    def errors() -> Iterator[Array]:
        for se, before, after, site in zip(runs.rows("se"), stored.values, harmonized.values, harmonization.sites):
            on_working_scale = scale.working_variance(before, se) / site_scales[site] ** 2
            yield np.sqrt(on_working_scale / scale.working_variance(after, np.ones_like(se)))

    return harmonized.values, errors()


def load_study(
    output: str | os.PathLike[str],
    estimator: str = "ca",
    *,
    harmonize: str | None = None,
    model: str | None = None,
    **entities: Any,
) -> Study:
    """Read every run's matrix, with the covariates, from an output folder of any release. No run is excluded.

    Parameters
    ----------
    output : path
        The folder that the participant level wrote.
    estimator : str
    harmonize : str, optional
        The column of the sites, to get the matrices as ``--harmonize`` makes them. They have learnt from everyone, so
        for cross-validation put ``ComBat`` into the pipeline instead.
    model : str, optional
        A formula such as "dx + age", whose terms that harmonisation keeps. Test those only with the site in the model.
    **entities
        Such as ``task="rest"``, ``session=["1", "2"]`` or ``desc=None``. They are needed where the runs differ in more
        than subject, session, run, acquisition and direction.

    Raises
    ------
    ValueError
        If nothing matches, or if the runs do not belong together.
    """
    if not isinstance(output, str | os.PathLike) or Path(output).is_file():
        raise WrongKind("load_study takes the app's output folder. For one image, use connectivity(image).")
    if model and not harmonize:
        raise UsageError("load_study takes model only with harmonize, whose terms it names. To test it, use fit_model.")
    folder, entry = Path(output).expanduser().absolute(), find_estimator(estimator)
    results = _chosen(folder, entry.name, entities)
    records = [read_estimate(result) for result in results]
    varying_fields(records)
    nodes = read_cohort_nodes(records)[0]
    runs = SavedRuns(records=records, nodes=nodes)
    tables = _subject_tables(folder, list(dict.fromkeys(result.subject for result in results)))
    entries = with_stated_motion(tuple(map(run_entry, results)), tables)
    if unlisted := [f"sub-{subject}" for subject in tables.unlisted(visits_of(entries))]:
        warnings.warn(f"The table of runs has no row for some outputs of {first_few(unlisted)}.", stacklevel=2)
    estimates: Iterable[Array] = runs.rows("estimate")
    errors = runs.rows("se")
    if harmonize:
        estimates, errors = _harmonized_edges(runs, _harmonization(harmonize, model, entries, tables))
    return Study(
        matrices=_matrices(estimates, runs, diagonal=1.0 if records[0].entry.scale.has_unit_diagonal else np.nan),
        se=_matrices(errors, runs, diagonal=np.nan) if entry.has_se else None,
        table=_table(entries, tables),
        nodes=_node_frame(nodes),
        estimator=entry.name,
        space=results[0].entities.get("space", "MNI152" if np.isnan(nodes.voxels).all() else ""),
    )
