"""Writing one run's outputs, without ever mixing them with those of other settings."""

from dataclasses import asdict, replace
from pathlib import Path
from typing import Any

import numpy as np

from bids_fc.dataset.formats import column_rows, json_bytes, npz_bytes, series_bytes, table_bytes
from bids_fc.dataset.results import OutputSet
from bids_fc.dataset.writing import SOURCE_DATASET, write_files
from bids_fc.estimators.registry import ESTIMATORS
from bids_fc.estimators.result import STATUSES, Connectivity, upper_pairs
from bids_fc.networks.thresholds import EdgeRule, select_edges
from bids_fc.pipeline.extraction import Extracted
from bids_fc.pipeline.jobs import Job
from bids_fc.pipeline.matrix_files import PROVENANCE, matrix_files, network_files

ACTIVATION_COLUMNS = ("name", "contrast", "estimate", "se", "t", "p", "q", "df", "ci_lower", "ci_upper")
# A warning is given where more than this share of edges has one of the doubtful statuses.
DOUBTFUL_SHARE = 0.05


def figures_folder(outputs: OutputSet) -> Path:
    return outputs.folder.parents[1 if "ses" in outputs.entities else 0] / "figures"


def _files_and_figures(outputs: OutputSet) -> list[Path]:
    return outputs.existing() + replace(outputs, folder=figures_folder(outputs)).existing()


def differences(old: dict[str, Any], new: dict[str, Any]) -> str:
    changed = [key for key in {**old, **new} if old.get(key) != new.get(key)]
    return "; ".join(f"{key} {old.get(key)} against {new.get(key)}"[:200] for key in changed)


def conflicting_outputs(job: Job) -> list[tuple[OutputSet, str]]:
    """Earlier outputs of this run that other settings made, each with what differs."""
    conflicts = []
    if job.outputs.path("timeseries.json", stat="mean").exists():
        conflicts.append((job.outputs, differences(job.outputs.sidecar()["Settings"], job.settings)))
    for name, own in job.method_settings.items():
        outputs = job.outputs.of(name)
        if outputs.path("relmat.json", stat="estimate").exists():
            conflicts.append((outputs, differences(outputs.sidecar()["Settings"], job.settings | own)))
    return [(outputs, change) for outputs, change in conflicts if change]


def _sources(job: Job, *others: Path | None) -> list[str]:
    source = job.source
    paths = [source.bold, source.mask, source.confounds, source.atlas.image, *others]
    inside = [path.relative_to(job.root) for path in paths if path and path.is_relative_to(job.root)]
    return [f"bids:{SOURCE_DATASET}:{path.as_posix()}" for path in inside]


def _remove(paths: list[Path]) -> None:
    # The estimate goes first and the settings last, so that a half-removed set is never taken for a whole one.
    for path in sorted(paths, key=lambda path: (path.suffix == ".json", "stat-estimate" not in path.name)):
        path.unlink(missing_ok=True)


def write_regions(job: Job, extracted: Extracted) -> None:
    """The node table, the mean time series and the picture of the atlas."""
    from bids_fc.reports.brains import atlas_figure

    outputs, confounds, names = job.outputs, extracted.confounds, extracted.nodes["name"].tolist()
    series = np.full((len(confounds.keep), len(names)), np.nan)
    series[confounds.keep] = extracted.means.T
    sidecar = {
        "Description": "The mean of each region's cleaned voxels, a row for each volume; n/a where it was censored",
        "RepetitionTime": job.source.timing.tr,
        "SamplingFrequency": 1 / job.source.timing.tr,
        "StartTime": job.source.timing.start,
        "Sources": _sources(job),
        "Atlas": job.source.atlas.image.name,
        "Settings": job.settings,
        "ConfoundColumns": confounds.columns,
        "Volumes": len(confounds.keep),
        "DummyScans": confounds.dummy_scans,
        "CensoredVolumes": np.flatnonzero(~confounds.keep),
        "DegreesOfFreedom": extracted.sampling.dimensions,
        "FramewiseDisplacement": confounds.displacement,
        "Warnings": job.warnings + extracted.warnings,
    }
    figure = atlas_figure(extracted.mean_image, extracted.places, extracted.grid.affine)
    if any(old.measure is None for old, _ in conflicting_outputs(job)):
        _remove(_files_and_figures(outputs))
    write_files({
        outputs.path("timeseries.json", stat="mean"): json_bytes(sidecar | PROVENANCE),
        outputs.path("timeseries.tsv", stat="mean"): series_bytes(names, series),
        outputs.path("nodeindices.tsv"): table_bytes(column_rows(extracted.nodes)),
        figures_folder(outputs) / outputs.path("atlas.png").name: figure,
    })  # fmt: skip


def activation_table(rows: list[dict[str, Any]], names: list[str]) -> bytes:
    """A row for every region and contrast; n/a where a region had no data."""
    found = {(row["contrast"], row["name"]): row for row in rows}
    blank = dict.fromkeys(ACTIVATION_COLUMNS)
    contrasts = dict.fromkeys(row["contrast"] for row in rows)
    return table_bytes(
        [blank | found.get((c, name), {"name": name, "contrast": c}) for c in contrasts for name in names]
    )


def _status_warnings(counts: dict[str, int]) -> list[str]:
    total = sum(counts.values()) - counts.get("no_data", 0)
    rare = ("boundary", "weak_signal", "multiple_optima")
    return [
        f"{count} of {total} edges are '{status}'. {STATUSES[status]}"
        for status, count in counts.items()
        if status not in ("ok", "no_data") and (status not in rare or count > DOUBTFUL_SHARE * total)
    ]


def write_estimate(job: Job, name: str, extracted: Extracted, result: Connectivity, rule: EdgeRule) -> None:
    entry, outputs, names = ESTIMATORS[name], job.outputs.of(name), list(result.names)
    events = next(method.events for method in job.methods if method.name == name)
    network = select_edges(result.estimate, result.p, rule, entry.scale == "count")
    shared = {
        "Sources": _sources(job, events.path if events else None),
        "Settings": job.settings | job.method_settings[name],
        "RepetitionTime": job.source.timing.tr,
    }
    chosen = {"NetworkSettings": asdict(rule), "Network": network.description}
    edges = {
        "weight": result.estimate,
        "se": result.se,
        "ci_lower": result.ci_lower,
        "ci_upper": result.ci_upper,
        "p": result.p,
    }
    files = network_files(outputs, network, extracted.nodes, edges, result.nodes, shared | chosen)
    for stat, values, description in (
        ("se", result.se, "The standard error, on the scale of the estimate"),
        ("cilower", result.ci_lower, "The lower limit of the 95% interval"),
        ("ciupper", result.ci_upper, "The upper limit of the 95% interval"),
        ("p", result.p, "p for no connection, not adjusted"),
    ):
        if values is not None:
            files |= matrix_files(outputs, stat, names, values, description, shared)
    for stat, extra in result.extras.items():
        files |= matrix_files(outputs, stat, extra.names or names, extra.values, extra.description, shared)
    codes = sum(code * (result.status == status) for code, status in enumerate(STATUSES))
    levels = {"Levels": {code: f"{status}: {meaning}" for code, (status, meaning) in enumerate(STATUSES.items())}}
    files |= matrix_files(outputs, "status", names, np.asarray(codes), "The status of each edge", shared | levels)
    if result.arrays:
        files[outputs.path("arrays.npz")] = npz_bytes(result.arrays)
    if result.activation:
        files[outputs.path("activation.tsv")] = activation_table(list(result.activation), names)
        units = {"Description": "Contrasts in percent signal change; q is Benjamini-Hochberg over regions"}
        files[outputs.path("activation.json")] = json_bytes(units | shared | PROVENANCE)
    counts = {
        str(status): int(count) for status, count in zip(*np.unique(upper_pairs(result.status), return_counts=True))
    }
    summary = {
        "DegreesOfFreedom": extracted.sampling.dimensions,
        "Statuses": counts,
        "Extras": {stat: extra.description for stat, extra in result.extras.items() if not extra.diagnostic},
        "Warnings": [*result.warnings, *_status_warnings(counts)],
        "Citation": entry.citation,
    }
    files |= matrix_files(
        outputs, "estimate", names, result.estimate, f"The {entry.title}", shared | chosen | result.details | summary
    )
    replaced = any(old.measure == name for old, _ in conflicting_outputs(job))
    _remove(_files_and_figures(outputs) if replaced else [path for path in outputs.existing() if path not in files])
    write_files(files)
