"""The files of one run, and of one estimate on it."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import asdict, dataclass, replace

import numpy as np
from nibabel.cifti2 import SeriesAxis

from bids_fc.core.arrays import Array, mean_present
from bids_fc.core.edges import upper_pairs
from bids_fc.estimators.result import STATUSES, ActivationRow, Connectivity
from bids_fc.inputs.run_data import RunData
from bids_fc.inputs.timeline.confounds import censoring_of
from bids_fc.networks.thresholds import Network, density_warnings
from bids_fc.outputs.compact import CHECKSUM_KEY, PACKED_ENDING, checksum_of, packed_bytes
from bids_fc.outputs.formats import cifti_bytes, npz_bytes, series_bytes, table_bytes
from bids_fc.outputs.matrices import matrix_files, measure_files, network_files, nodes_bytes
from bids_fc.outputs.previews import preview_bytes
from bids_fc.outputs.records import EarlierCleaning, EstimateRecord, RegionsRecord, RunRecord, TrialsRecord
from bids_fc.outputs.sets import OutputSet
from bids_fc.outputs.sidecars import to_json
from bids_fc.outputs.writing import Files, sidecar_bytes
from bids_fc.signals.sampling import Sampling, Span
from bids_fc.types import Json

ACTIVATION_COLUMNS = ("name", "contrast", "estimate", "se", "t", "p", "q", "df", "ci_lower", "ci_upper")
# These statuses occur on good runs too, so they bring a warning only if more than this share of edges has one.
USUAL_STATUSES = ("boundary", "weak_signal", "multiple_optima", "unidentified")
USUAL_SHARE = 0.05
BETA_SERIES = "The response of each region's mean to each trial, a row for each trial; n/a where it was left out"


@dataclass(frozen=True)
class Provenance:
    """Where a set of outputs comes from.

    It holds all ``settings`` that shaped them, their ``sources`` as BIDS URIs, and the digest of each input file.
    """

    outputs: OutputSet
    settings: Json
    sources: tuple[str, ...]
    warnings: tuple[str, ...] = ()
    regions: RegionsRecord = RegionsRecord(atlas=None, seeds=False, placement=None)
    condition: str | None = None
    contrast: str | None = None
    compact: bool = False
    input_digests: dict[str, str] | None = None


def _earlier_cleaning(span: Span, tr: float) -> EarlierCleaning:
    low, high = span.filled_band
    return EarlierCleaning(
        filtered=span.filtered,
        stop_band_refilled=span.refilled,
        other_empty_directions=0 if span.regressed is None else span.regressed.shape[1],
        known=span.known,
        filled_band=(low, min(high, 0.5 / tr)) if low > 0 or np.isfinite(high) else None,
    )


def run_record(provenance: Provenance, run: RunData) -> RunRecord:
    timing = run.timelines[0].timing
    confounds = [timeline.confounds for timeline in run.timelines]
    motion = [np.full(len(part.keep), np.nan) if part.displacement is None else part.displacement for part in confounds]
    displacement = np.concatenate(motion)
    has_motion = np.isfinite(displacement).any()
    stated = np.array([part.stated_mean_fd for part in confounds], dtype=float)
    return RunRecord(
        outputs=provenance.outputs,
        repetition_time=timing.tr,
        sampling_frequency=1 / timing.tr,
        start_time=timing.start or 0.0,
        sources=provenance.sources,
        input_digests=provenance.input_digests,
        atlas=run.source.parts[0].atlas.title,
        input_type=run.source.kind,
        regions=provenance.regions,
        surfaces=run.surfaces,
        settings=provenance.settings,
        confound_columns=tuple(dict.fromkeys(column for part in confounds for column in part.columns)),
        task_regressors=sum(
            part.task_regressors.shape[1] for part in run.timelines if part.task_regressors is not None
        ),
        condition=provenance.condition,
        contrast=provenance.contrast,
        censoring=censoring_of(run.source.cleaning),
        volumes=len(run.keep),
        run_lengths=tuple(len(part.keep) for part in confounds),
        dummy_scans=max(part.dummy_scans for part in confounds),
        censored_volumes=tuple(np.flatnonzero(~run.keep)),
        degrees_of_freedom=run.sampling.dimensions,
        informative_dimensions=run.sampling.informative_dof,
        earlier_cleaning=_earlier_cleaning(run.sampling.span or Span(), timing.tr),
        framewise_displacement=tuple(displacement) if has_motion else None,
        mean_framewise_displacement=float(mean_present(displacement if has_motion else stated)),
        warnings=provenance.warnings + run.warnings,
    )


def _series_and_record(provenance: Provenance, run: RunData) -> tuple[Array, RunRecord]:
    """The series has a row for each volume, or else for each trial, and a column for each region."""
    record = run_record(provenance, run)
    if not run.source.cleaning.beta_series:
        series = np.full((len(run.keep), len(run.nodes)), np.nan)
        series[run.keep] = run.means.T
        return series, record
    responses = np.vstack([part.responses.T for part in run.condition_parts if part.responses is not None])
    series = np.where(np.isfinite(run.means[:, 0]), responses, np.nan)
    trials = TrialsRecord(
        onsets=tuple(onset for timeline in run.timelines if timeline.trials for onset in timeline.trials.onsets),
        left_out=tuple(np.flatnonzero(np.isnan(series).all(axis=1))),
    )
    return series, replace(record, description=BETA_SERIES, trials=trials, sampling_frequency=None)


def difference_files(provenance: Provenance, run: RunData, samplings: Sequence[Sampling]) -> Files:
    """The record and the node table of a difference. The ``samplings`` are those of its conditions."""
    record = replace(
        run_record(provenance, run),
        description="The volumes behind a difference between conditions, each of which has its own series",
        degrees_of_freedom=sum(sampling.dimensions for sampling in samplings),
        informative_dimensions=sum(sampling.informative_dof for sampling in samplings),
    )
    return {
        provenance.outputs.path("timeseries.json", stat="mean"): sidecar_bytes(to_json(record)),
        provenance.outputs.path("nodeindices.tsv"): nodes_bytes(run.nodes),
    }


def run_files(provenance: Provenance, run: RunData) -> Files:
    """The mean series, the node table and the preview."""
    outputs, (series, record) = provenance.outputs, _series_and_record(provenance, run)
    files: Files = {
        outputs.path("timeseries.json", stat="mean"): sidecar_bytes(to_json(record)),
        outputs.path("nodeindices.tsv"): nodes_bytes(run.nodes),
        outputs.path("preview.npz"): preview_bytes(run.preview),
    }
    # Series that came as series are still in the dataset.
    if not provenance.compact or provenance.regions.placement or record.trials:
        files[outputs.path("timeseries.tsv", stat="mean")] = series_bytes(run.nodes.names, series)
    if run.parcels is not None and not provenance.compact and not record.trials:
        time = SeriesAxis(start=0, step=run.timelines[0].timing.tr, size=len(series))
        parcellated = cifti_bytes(series, (time, run.parcels), "ConnParcelSries")
        files[outputs.path("timeseries.ptseries.nii", stat="mean")] = parcellated
    return files


def activation_files(provenance: Provenance, rows: Sequence[ActivationRow], names: Sequence[str], what: str) -> Files:
    """A row for every region and contrast, with n/a where a region had no data."""
    found = {(row["contrast"], row["name"]): row for row in rows}
    table = [
        {**dict.fromkeys(ACTIVATION_COLUMNS), "name": name, "contrast": contrast, **found.get((contrast, name), {})}
        for contrast in dict.fromkeys(row["contrast"] for row in rows)
        for name in names
    ]
    sidecar = {
        "Description": f"Contrasts in percent signal change, {what}; q is Benjamini-Hochberg over regions",
        "Sources": provenance.sources,
        "Settings": provenance.settings,
    }
    return {
        provenance.outputs.path("activation.json"): sidecar_bytes(sidecar),
        provenance.outputs.path("activation.tsv"): table_bytes(table),
    }


def _status_warnings(counts: dict[str, int]) -> list[str]:
    total = sum(counts.values()) - counts.get("no_data", 0)
    return [
        f"{count} of {total} edges are '{status}'. {STATUSES[status]}"
        for status, count in counts.items()
        if status not in ("ok", "no_data") and (status not in USUAL_STATUSES or count > USUAL_SHARE * total)
    ]


def _inference_matrices(result: Connectivity) -> dict[str, tuple[Array, str]]:
    """Those that the estimator has, with their descriptions, by ``stat``."""
    codes = np.zeros(result.status.shape)
    is_doubtful = result.status != "ok"
    codes[is_doubtful] = [list(STATUSES).index(status) for status in result.status[is_doubtful].tolist()]
    matrices = {
        "se": (result.se, "The standard error, on the scale of the estimate"),
        "cilower": (result.ci_lower, "The lower limit of the 95% interval"),
        "ciupper": (result.ci_upper, "The upper limit of the 95% interval"),
        "p": (result.p, "p for no connection, not adjusted"),
        "status": (codes, "The status of each edge"),
    }
    return {stat: (values, description) for stat, (values, description) in matrices.items() if values is not None}


def _inference_files(outputs: OutputSet, result: Connectivity, shared: Json) -> Files:
    levels = {code: f"{status}: {meaning}" for code, (status, meaning) in enumerate(STATUSES.items())}
    files: Files = {}
    for stat, (values, description) in _inference_matrices(result).items():
        metadata = shared | {"Levels": levels} if stat == "status" else shared
        files |= matrix_files(outputs, stat, result.names, values, description, metadata)
    return files


def estimate_files(provenance: Provenance, run: RunData, result: Connectivity, network: Network) -> Files:
    """All files of one estimator. The estimate's matrix comes last, so that a set which has it is whole."""
    outputs = provenance.outputs
    entry = outputs.estimator
    shared = {
        "Sources": provenance.sources,
        "Settings": provenance.settings,
        "RepetitionTime": run.timelines[0].timing.tr,
    }
    edges = {
        "weight": result.estimate,
        "se": result.se,
        "ci_lower": result.ci_lower,
        "ci_upper": result.ci_upper,
        "p": result.p,
    }
    details = shared | result.details
    files = measure_files(outputs, network, run.nodes, result.nodes)
    if provenance.compact:
        matrices = {stat: values for stat, (values, _) in _inference_matrices(result).items()}
        packed = packed_bytes(result.estimate, matrices)
        files[outputs.path(PACKED_ENDING)] = packed
        details[CHECKSUM_KEY] = checksum_of(packed)
    else:
        files |= network_files(outputs, network, run.nodes, edges, shared) | _inference_files(outputs, result, shared)
    for stat, extra in result.extras.items():
        for ending, values in (("", extra.values), ("se", extra.se), ("p", extra.p)):
            if values is not None:
                description = f"{extra.description}: {ending}" if ending else extra.description
                metadata = shared | {"Directed": extra.directed}
                files |= matrix_files(
                    outputs, stat + ending, extra.names or result.names, values, description, metadata
                )
    if result.arrays:
        files[outputs.path("arrays.npz")] = npz_bytes(result.arrays)
    if result.activation:
        files |= activation_files(provenance, result.activation, result.names, "in one run")
    if run.parcels is not None and not provenance.compact:
        parcellated = cifti_bytes(result.estimate, (run.parcels, run.parcels), "ConnParcels")
        files[outputs.path("relmat.pconn.nii", stat="estimate")] = parcellated

    status_counts = dict(sorted(Counter(upper_pairs(result.status).tolist()).items()))
    # That a condition changes few edges or none is a finding, and no fault.
    of_network = [] if entry.scale.is_change else density_warnings(network)
    record = EstimateRecord(
        outputs=outputs,
        details=details,
        settings=provenance.settings,
        network_settings=asdict(network.rule),
        network=network.description,
        degrees_of_freedom=run.sampling.dimensions,
        informative_dimensions=run.sampling.informative_dof,
        statuses=status_counts,
        extras={stat: extra.description for stat, extra in result.extras.items() if not extra.diagnostic},
        extra_scales={stat: extra.scale.name for stat, extra in result.extras.items() if extra.scale},
        input_digests=provenance.input_digests,
        warnings=(*result.warnings, *provenance.warnings, *_status_warnings(status_counts), *of_network),
        citation=entry.citation.text,
    )
    description = f"The {entry.title}"
    return files | matrix_files(outputs, "estimate", result.names, result.estimate, description, record.sidecar)
