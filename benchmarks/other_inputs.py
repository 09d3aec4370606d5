"""Surfaces, region series and combined runs."""

import tempfile
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path

import nibabel as nib
import numpy as np
from common import SCHAEFER_100, agreement, as_in_app, cohort_series, print_table, read_runs, real_data
from scipy.sparse import csgraph

from bids_fc import Region, estimate
from bids_fc.core.edges import upper_pairs
from bids_fc.inputs.atlases.files import BUILT_IN
from bids_fc.inputs.surfaces.meshes import built_in_surface, unfolded
from bids_fc.simulate.mixed_model import MixedModel, draw_regions

TRUE_CORRELATION = 0.5


def on_parcels() -> Iterator[list[object]]:
    """Every fourth left parcel of Schaefer-400, with a field that follows the folded or the unfolded surface."""
    surface = built_in_surface("fsLR 32k", 0)
    labels = nib.load(next(BUILT_IN.glob("tpl-fsLR_hemi-L*400Parcels*.label.gii"))).agg_data()
    members = [np.flatnonzero(labels == label) for label in range(1, 201, 4)]
    adjacency = surface.adjacency()
    members = [own for own in members if csgraph.connected_components(adjacency[own][:, own])[0] == 1]
    folded = [surface.coords[own] for own in members]
    flat = [unfolded(surface.coords[own], adjacency[own][:, own]) for own in members]
    truth = TRUE_CORRELATION + (1 - TRUE_CORRELATION) * np.eye(len(members))
    for name, places in (("Along the surface", flat), ("Through space", folded)):
        for phi in (0.25, 0.12):
            found: dict[str, list] = {"joint": [], "ca": []}
            for seed in range(8):
                drawn = draw_regions(np.random.default_rng([24, seed]), MixedModel(phi=phi), truth, places, 400)
                regions = [Region(region.series, coords) for region, coords in zip(drawn, flat)]
                for method, rows in found.items():
                    fit = estimate(regions, method)
                    covered = (fit.ci_lower <= truth) & (truth <= fit.ci_upper)
                    rows.append([upper_pairs(fit.estimate - truth).mean(), upper_pairs(covered).mean()])
            yield [name, f"{phi:g}", *(value for rows in found.values() for value in np.mean(rows, axis=0))]


def different_children(data: Path) -> Iterator[list[object]]:
    series = cohort_series(data)
    length, regions = min(own.shape[1] for own in series), len(series[0])
    p = []
    for seed in range(20):
        children = np.random.default_rng([25, seed]).choice(len(series), regions, replace=False)
        mixed = [Region(series[child][[row], :length], np.zeros((1, 3))) for row, child in enumerate(children)]
        p.append(upper_pairs(estimate(mixed, "ca", times=2.5 * np.arange(length)).p))
    yield ["ca", np.size(p), np.mean(np.array(p) < 0.05), f"{np.mean(np.array(p) < 0.001):.4f}"]


def write_halves(source: Path, target: Path) -> None:
    bold = next(source.rglob("*_bold.nii.gz"))
    image, folder = nib.load(bold), target / "sub-01/func"
    folder.mkdir(parents=True)
    for run, half in enumerate((slice(130), slice(130, 260)), start=1):
        for path in bold.parent.iterdir():
            copy = folder / path.name.replace("task-rest", f"task-rest_run-{run}")
            if path == bold:
                image.slicer[..., half].to_filename(copy.with_suffix(""))
            else:
                copy.symlink_to(path)


def combined_halves(data: Path) -> Iterator[list[object]]:
    atlas = data / "atlases" / SCHAEFER_100
    (whole,) = read_runs(data / "rest", atlas)
    with tempfile.TemporaryDirectory() as folder:
        write_halves(data / "rest", Path(folder))
        ((regions, sampling),) = read_runs(Path(folder), atlas, combine_runs=True)

    def null_p(method: str, seed: int) -> tuple[np.ndarray, np.ndarray]:
        """After each region is shifted within each half: p, and whether the two regions' lags lie well apart."""
        lags = np.random.default_rng([26, seed]).integers(130, size=(len(regions), 2))
        shifted = []
        for region, own in zip(regions, lags):
            halves = [np.roll(region.series[:, run], lag, axis=1) for run, lag in zip(sampling.runs, own)]
            shifted.append(replace(region, series=np.hstack(halves)))
        gaps = np.abs(lags[:, None] - lags)
        apart = np.minimum(gaps, 130 - gaps).min(axis=2) > 5
        return upper_pairs(as_in_app(shifted, method, sampling).p), upper_pairs(apart)

    for method in ("joint", "ca"):
        fits = as_in_app(whole[0], method, whole[1]), as_in_app(regions, method, sampling)
        p, apart = map(np.concatenate, zip(*(null_p(method, seed) for seed in range(5))))
        yield [
            method,
            agreement(*(upper_pairs(fit.estimate) for fit in fits)),
            np.mean(p < 0.05),
            np.mean(p[apart] < 0.05),
        ]


if __name__ == "__main__":
    header = ["The field spreads", "φ, per mm", "joint: bias", "coverage", "ca: bias", "coverage"]
    print_table("Parcels on the fsLR mesh", header, on_parcels())
    if data := real_data():
        print_table("Each region from another child", ["", "Edges", "p < 0.05", "p < 0.001"], different_children(data))
        header = ["", "Against the whole run", "Shifted: p < 0.05", "With lags over 5 volumes apart"]
        print_table("Two combined halves", header, combined_halves(data))
