"""A subject's report, made from the outputs on disk."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from bids_fc.arrays import Array
from bids_fc.dataset.formats import read_columns, read_matrix
from bids_fc.dataset.names import without
from bids_fc.dataset.results import OutputSet
from bids_fc.estimators.registry import ESTIMATORS
from bids_fc.reports import figures
from bids_fc.reports.methods import citations, methods_paragraph
from bids_fc.reports.page import Block, render_page


def in_mni(outputs: OutputSet) -> bool:
    return outputs.entities.get("space", "").startswith(("MNI152", "MNI305", "MNIColin"))


class Gallery:
    """Collects figures as files of one folder."""

    def __init__(self, folder: Path) -> None:
        self.folder, self.files = folder, dict[Path, bytes]()

    def add(self, outputs: OutputSet, kind: str, image: bytes, description: str) -> dict[Path, str]:
        path = self.folder / outputs.path(f"{kind}.png").name
        self.files[path] = image
        return {path: description}


def graph_facts(outputs: OutputSet) -> dict[str, Any]:
    summary = read_columns(outputs.path("graphmetrics.tsv"))
    keys = ("edges", "density", "global_efficiency", "transitivity", "modularity")
    return {key.replace("_", " ").capitalize(): summary[key][0] for key in keys}


def _data_block(run: OutputSet, sidecar: Mapping[str, Any], nodes: dict[str, Array], gallery: Gallery) -> Block:
    limit, censored = sidecar["Settings"]["min_coverage"], np.array(sidecar["CensoredVolumes"])
    motion = np.array(sidecar["FramewiseDisplacement"], dtype=float) if sidecar["FramewiseDisplacement"] else None
    facts = {
        "Regions with data": f"{np.sum((nodes['coverage'] >= limit) & (nodes['voxels'] > 0))} of {len(nodes['name'])}",
        "Median voxels": np.median(nodes["voxels"]),
        "TR (s)": sidecar["RepetitionTime"],
        "Volumes": sidecar["Volumes"],
        "Censored": len(censored),
        "Confounds": len(sidecar["ConfoundColumns"]),
        "Degrees of freedom left": sidecar["DegreesOfFreedom"],
        "Mean FD (mm)": np.nanmean(motion) if motion is not None and np.isfinite(motion).any() else None,
    }
    overlay = gallery.folder / run.path("atlas.png").name
    quality = figures.quality_figure(nodes["coverage"], limit, motion, censored, sidecar["Volumes"])
    shown = {overlay: "The atlas over the mean image"} if overlay.exists() else {}
    return Block("Data", "", facts, shown | gallery.add(run, "quality", quality, "Coverage, motion and censoring"))


def _estimator_block(result: OutputSet, sidecar: Mapping[str, Any], nodes: dict[str, Array], gallery: Gallery) -> Block:
    entry, matrix = ESTIMATORS[str(result.measure)], result.matrix("estimate")
    measures = read_columns(result.path("nodemetrics.tsv"))
    image = figures.connectivity_figure(
        matrix, result.matrix("adjacency"), nodes, measures, entry.scale, in_mni(result)
    )
    shown = gallery.add(result, "matrix", image, f"The {entry.name} matrix and network")
    ca = result.of("ca").matrix("estimate") if result.of("ca").has("estimate") else None
    if "reliability" in measures:
        image = figures.reliability_figure(matrix, ca, nodes, measures)
        shown |= gallery.add(result, "reliability", image, "Each region's reliability")
    if "signal_share" in measures:
        image = figures.diagnostics_figure(matrix, result.matrix("se"), ca, measures)
        shown |= gallery.add(result, "diagnostics", image, "Fit diagnostics")
    extras = {
        stat: title for stat, title in sidecar["Extras"].items() if not stat.endswith(("real", "imag", "networks"))
    }
    if extras:
        titled = {
            title: (result.matrix(stat), "share" if stat == "windowsd" else entry.scale)
            for stat, title in extras.items()
        }
        shown |= gallery.add(result, "extras", figures.matrices_figure(titled, nodes), "Further matrices")
    if "networks" in sidecar["Extras"]:
        names, values = read_matrix(result.path("relmat.tsv", stat="networks"))
        axes = {"name": np.array(names), "network": np.full(len(names), "n/a")}
        image = figures.matrices_figure({sidecar["Extras"]["networks"]: (values, entry.scale)}, axes)
        shown |= gallery.add(result, "networks", image, "Between networks")
    if result.path("activation.tsv").exists():
        image = figures.activation_figure(read_columns(result.path("activation.tsv")))
        shown |= gallery.add(result, "activation", image, "Activation")
    facts = graph_facts(result) | {f"Status {status}": count for status, count in sidecar["Statuses"].items()}
    return Block(f"{entry.name}: {entry.title}", f"The network holds {sidecar['Network']}.", facts, shown)


def _pooled_sections(results: list[OutputSet], gallery: Gallery) -> dict[str, list[Block]]:
    sections: dict[str, list[Block]] = {}
    for result in results:
        pooled = OutputSet(result.folder, without(result.entities, "run"), result.desc, result.measure)
        name = f"{pooled.name}, pooled over runs"
        if name not in sections and pooled.path("activation.tsv").exists() and not pooled.has("estimate"):
            image = figures.activation_figure(read_columns(pooled.path("activation.tsv")))
            sections[name] = [
                Block("Activation", figures=gallery.add(pooled, "activation", image, "Pooled activation"))
            ]
    return sections


def subject_page(
    output: Path, subject: str, results: list[OutputSet], problems: Mapping[str, str], notes: list[str]
) -> dict[Path, bytes]:
    """The figures, then the page."""
    gallery = Gallery(output / f"sub-{subject}" / "figures")
    sections, methods, cited = _pooled_sections(results, gallery), [], []
    runs: dict[str, list[OutputSet]] = {}
    for result in sorted(results, key=lambda result: list(ESTIMATORS).index(str(result.measure))):
        runs.setdefault(result.of(None).name, []).append(result)
    warned: dict[str, list[str]] = {}
    for name, estimates in runs.items():
        run = estimates[0].of(None)
        nodes, described = run.nodes(), run.sidecar()
        sidecars = [(str(result.measure), result.sidecar()) for result in estimates]
        sections[name] = [_data_block(run, described, nodes, gallery)]
        sections[name] += [
            _estimator_block(result, own, nodes, gallery) for result, (_, own) in zip(estimates, sidecars)
        ]
        for note in described["Warnings"] + [
            f"{method}: {note}" for method, own in sidecars for note in own["Warnings"]
        ]:
            warned.setdefault(note, []).append(name)
        methods.append(methods_paragraph(sidecars))
        cited += citations(sidecars)
    warnings = [f"No result for {name}: {message}" for name, message in problems.items()] + notes
    warnings += [note if len(names) == len(runs) else f"{', '.join(names)}: {note}" for note, names in warned.items()]
    page = output / f"sub-{subject}.html"
    return gallery.files | {page: render_page(page, f"sub-{subject}", warnings, sections, methods, cited)}
