"""The files of one run, and of one estimate on it."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from bids_fc.arrays import mean_present
from bids_fc.estimators.registry import ESTIMATORS
from bids_fc.estimators.result import STATUSES, ActivationRow, Connectivity, upper_pairs
from bids_fc.inputs.run_data import RunData
from bids_fc.networks.network import Network
from bids_fc.outputs.cifti import pconn_bytes, ptseries_bytes
from bids_fc.outputs.formats import json_bytes, npz_bytes, series_bytes, table_bytes
from bids_fc.outputs.matrices import matrix_files, network_files, network_metadata, nodes_bytes
from bids_fc.outputs.previews import preview_bytes
from bids_fc.outputs.sets import OutputSet
from bids_fc.outputs.writing import PROVENANCE, Files
from bids_fc.signals.sampling import Span
from bids_fc.types import Json

ACTIVATION_COLUMNS = ("name", "contrast", "estimate", "se", "t", "p", "q", "df", "ci_lower", "ci_upper")
# These statuses occur on good runs too, so they bring a warning only if more than this share of edges has one.
USUAL_STATUSES = ("boundary", "weak_signal", "multiple_optima", "unidentified")
USUAL_SHARE = 0.05


@dataclass(frozen=True)
class Provenance:
    """Where a set of outputs comes from: all ``settings`` that shaped it, and its ``sources`` as BIDS URIs."""

    outputs: OutputSet
    settings: Json
    sources: tuple[str, ...]
    warnings: tuple[str, ...] = ()


def _earlier_cleaning(span: Span) -> Json:
    return {
        "Filtered": span.filtered,
        "StopBandRefilled": span.refilled,
        "OtherEmptyDirections": 0 if span.regressed is None else span.regressed.shape[1],
        "Known": span.known,
    }


def _run_sidecar(provenance: Provenance, run: RunData) -> Json:
    timing = run.timelines[0].timing
    confounds = [timeline.confounds for timeline in run.timelines]
    motion = [np.full(len(own.keep), np.nan) if own.displacement is None else own.displacement for own in confounds]
    displacement = np.concatenate(motion)
    has_motion = np.isfinite(displacement).any()
    stated = np.array([own.stated_mean_fd for own in confounds], dtype=float)
    return {
        "Description": "The mean of each region's cleaned voxels, a row for each volume; n/a where it was censored",
        "RepetitionTime": timing.tr,
        "SamplingFrequency": 1 / timing.tr,
        "StartTime": timing.start or 0.0,
        "Sources": provenance.sources,
        "Atlas": run.source.parts[0].atlas.title,
        "InputType": run.source.kind,
        **({"Surfaces": run.surfaces} if run.surfaces else {}),
        "Settings": provenance.settings,
        "ConfoundColumns": list(dict.fromkeys(column for own in confounds for column in own.columns)),
        "Volumes": len(run.keep),
        "RunLengths": [len(own.keep) for own in confounds],
        "DummyScans": confounds[0].dummy_scans,
        "CensoredVolumes": np.flatnonzero(~run.keep),
        "DegreesOfFreedom": run.sampling.dimensions,
        "InformativeDimensions": run.sampling.informative_dof,
        "EarlierCleaning": _earlier_cleaning(run.sampling.span or Span()),
        "FramewiseDisplacement": displacement if has_motion else None,
        "MeanFramewiseDisplacement": float(mean_present(displacement if has_motion else stated)),
        "Warnings": provenance.warnings + run.warnings,
    }


def run_files(provenance: Provenance, run: RunData) -> Files:
    """The mean series, the node table and the preview."""
    outputs = provenance.outputs
    series = np.full((len(run.keep), len(run.nodes)), np.nan)
    series[run.keep] = run.means.T
    files = {
        outputs.path("timeseries.json", stat="mean"): json_bytes(_run_sidecar(provenance, run) | PROVENANCE),
        outputs.path("timeseries.tsv", stat="mean"): series_bytes(run.nodes.names, series),
        outputs.path("nodeindices.tsv"): nodes_bytes(run.nodes),
        outputs.path("preview.npz"): preview_bytes(run.preview),
    }
    if run.parcels is not None:
        tr = run.timelines[0].timing.tr
        files[outputs.path("timeseries.ptseries.nii", stat="mean")] = ptseries_bytes(series, tr, run.parcels)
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
        provenance.outputs.path("activation.json"): json_bytes(sidecar | PROVENANCE),
        provenance.outputs.path("activation.tsv"): table_bytes(table),
    }


def _status_warnings(counts: dict[str, int]) -> list[str]:
    total = sum(counts.values()) - counts.get("no_data", 0)
    return [
        f"{count} of {total} edges are '{status}'. {STATUSES[status]}"
        for status, count in counts.items()
        if status not in ("ok", "no_data") and (status not in USUAL_STATUSES or count > USUAL_SHARE * total)
    ]


def _further_matrices(outputs: OutputSet, result: Connectivity, shared: Json) -> Files:
    files: Files = {}
    for stat, values, description in (
        ("se", result.se, "The standard error, on the scale of the estimate"),
        ("cilower", result.ci_lower, "The lower limit of the 95% interval"),
        ("ciupper", result.ci_upper, "The upper limit of the 95% interval"),
        ("p", result.p, "p for no connection, not adjusted"),
    ):
        if values is not None:
            files |= matrix_files(outputs, stat, result.names, values, description, shared)
    for stat, extra in result.extras.items():
        files |= matrix_files(outputs, stat, extra.names or result.names, extra.values, extra.description, shared)

    codes = np.select([result.status == status for status in STATUSES], range(len(STATUSES)))
    levels = {code: f"{status}: {meaning}" for code, (status, meaning) in enumerate(STATUSES.items())}
    return files | matrix_files(
        outputs, "status", result.names, codes, "The status of each edge", shared | {"Levels": levels}
    )


def estimate_files(provenance: Provenance, run: RunData, result: Connectivity, network: Network) -> Files:
    """All files of one estimator. The estimate's matrix comes last, so that a set which has it is whole."""
    outputs = provenance.outputs
    entry = ESTIMATORS[str(outputs.measure)]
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
    files = network_files(outputs, network, run.nodes, edges, result.nodes, shared)
    files |= _further_matrices(outputs, result, shared)
    if result.arrays:
        files[outputs.path("arrays.npz")] = npz_bytes(result.arrays)
    if result.activation:
        files |= activation_files(provenance, result.activation, result.names, "in one run")
    if run.parcels is not None:
        files[outputs.path("relmat.pconn.nii", stat="estimate")] = pconn_bytes(result.estimate, run.parcels)

    statuses, counts = np.unique(upper_pairs(result.status), return_counts=True)
    status_counts = dict(zip(statuses.tolist(), counts.tolist()))
    summary = {
        "DegreesOfFreedom": run.sampling.dimensions,
        "InformativeDimensions": run.sampling.informative_dof,
        "Statuses": status_counts,
        "Extras": {stat: extra.description for stat, extra in result.extras.items() if not extra.diagnostic},
        "Warnings": [*result.warnings, *provenance.warnings, *_status_warnings(status_counts)],
        "Citation": entry.citation.text,
    }
    metadata = shared | network_metadata(network) | result.details | summary
    return files | matrix_files(outputs, "estimate", result.names, result.estimate, f"The {entry.title}", metadata)
