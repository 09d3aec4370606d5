"""What a seed's mean map and its model add to the group's page."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from bids_fc.analyses.maps.results import MIN_SHARE_PRESENT
from bids_fc.analyses.maps.tables import NO_REGION, MapModelRecord
from bids_fc.analyses.model.page import fit_in_words, subgroup_in_words
from bids_fc.analyses.model.pictures import observations_figure
from bids_fc.analyses.model.record import GUILLAUME, citations_of_tests, model_tests, own_selection, rows_of_term
from bids_fc.citations import cite
from bids_fc.core.arrays import Array
from bids_fc.drawing.canvas import ColourBar, Drawing
from bids_fc.drawing.maps import Overlay, map_figure
from bids_fc.group.effects import amount_of
from bids_fc.inputs.anatomy import VolumeAnatomy
from bids_fc.networks.settings import CORRECTION_NAMES
from bids_fc.outputs.group_tables import AnalysisRecord
from bids_fc.outputs.maps import axis_of, read_anatomy, read_map
from bids_fc.outputs.sets import OutputSet
from bids_fc.outputs.sidecars import read_record
from bids_fc.reports.group_page import Contribution
from bids_fc.reports.map_views import NO_MESH, Viewer, map_bar, template_shade
from bids_fc.reports.page import Block, Listing, Picture
from bids_fc.words import counted, first_few, p_in_words, sentence, signed

BULLMORE = cite("bullmore1999")
# The page names the heaviest clusters and their largest regions, and the table has them all.
CLUSTERS_IN_WORDS, LISTED_CLUSTERS, LISTED_REGIONS = 3, 8, 3


@dataclass(frozen=True, eq=False)
class SavedMap:
    """One seed's map in one cohort."""

    record: AnalysisRecord

    @property
    def seed(self) -> str:
        return str(self.record.settings["seed"])

    @cached_property
    def viewer(self) -> Viewer:
        anatomy = read_anatomy(self.record.outputs)
        if isinstance(anatomy, VolumeAnatomy) and self.record.outputs.entities.get("space", "").startswith("MNI152"):
            anatomy = replace(anatomy, shade=template_shade(anatomy.grid))
        return Viewer(anatomy)

    @cached_property
    def place(self) -> str:
        return axis_of(self.viewer.anatomy).place

    @property
    def in_seed(self) -> Array:
        return self.viewer.seed_mask(self.record.settings["seed_regions"])

    def read(self, outputs: OutputSet, stat: str) -> Array:
        return read_map(outputs, stat, self.viewer.anatomy)

    def drawn(self, overlay: Overlay, bar: ColourBar, note: str, peaks: list[int]) -> Drawing | None:
        """On slices through the ``peaks`` and the seed. None if there is no mesh to draw on."""
        views = self.viewer.views(peaks + self.viewer.seed_centre(self.record.settings["seed_regions"]))
        return map_figure(views, overlay, bar, note) if views else None


def mean_contribution(saved: SavedMap, label: str | None) -> Contribution:
    outputs, subjects = saved.record.outputs.adding(model=label), counted(len(saved.record.subjects), "subject")
    mean = saved.read(outputs, "mean")
    bar = map_bar(np.where(saved.in_seed, np.nan, mean), "Mean correlation with the seed (r)")
    note = "Green: the seed. The map has no threshold, and weak values are faint"
    image = saved.drawn(Overlay(mean, saved.in_seed), bar, note, peaks=[])
    caption = f"The mean correlation with {saved.seed} in {subjects}. {note}."
    block = Block(
        title=f"The mean seed map of {saved.seed}",
        paragraphs=[] if image else [NO_MESH],
        pictures=[Picture(image, caption, "wide", outputs.figures.path("mean.svg"))] if image else [],
        files=[*outputs.map_paths("mean"), *outputs.map_paths("n")],
    )
    share = f"{MIN_SHARE_PRESENT:.0%} of the subjects"
    averaged = f"Seed maps were analysed on Fisher's z scale, wherever at least {share} had a value."
    return Contribution(details=[block], answers_question=True, methods=[averaged])


@dataclass(frozen=True, eq=False)
class TermMaps:
    """One term on one seed's maps. ``clusters`` holds its rows of their table, by column."""

    saved: SavedMap
    model: MapModelRecord
    outputs: OutputSet
    term: str
    clusters: dict[str, Array]

    @property
    def significant(self) -> Array:
        """Rows of ``clusters``."""
        return np.flatnonzero(self.clusters["p"] <= self.model.alpha)

    def peak(self, row: int) -> str:
        position = [self.clusters[f"peak_{axis}"][row] for axis in "xyz"]
        if np.isfinite(position).all():
            return ", ".join(signed(value, 0) for value in position) + " mm"
        structure = self.clusters["peak_structure"][row].replace("_", " ").lower()
        return f"vertex {self.clusters['peak_vertex'][row]:.0f} ({structure})"

    def regions(self, row: int) -> list[str]:
        """Each with its share of the cluster."""
        return [f"{region}%)" for region in f"{self.clusters['regions'][row]}; ".split("%); ")[:-1]]


def _effect_at_peak(result: TermMaps, row: int) -> str:
    effect = (result.model.comparisons or {})[result.term]
    return effect.clause(amount_of(f"connectivity with {result.saved.seed}"), result.clusters["peak_beta"][row])


def _peak_in_words(result: TermMaps, row: int) -> str:
    p = p_in_words(result.clusters["peak_pfwe"][row], result.model.alpha)
    place = f"the single {result.saved.place} at {result.peak(row)}"
    return sentence(f"in {place}, {_effect_at_peak(result, row)} (family-wise {p})")


def _cluster_in_words(result: TermMaps, row: int) -> str:
    clusters, model, clause = result.clusters, result.model, _effect_at_peak(result, row)
    size = counted(int(clusters["size"][row]), result.saved.place)
    regions = [region for region in result.regions(row) if not region.startswith(f"{NO_REGION} (")]
    covers = f" It covers {first_few(regions, LISTED_REGIONS)}." if regions else ""
    p = p_in_words(clusters["p"][row], model.alpha)
    return sentence(f"in a cluster of {size} with its peak at {result.peak(row)}, {clause} (family-wise {p})") + covers


def _findings_in_words(result: TermMaps, p_fwe: Array) -> Iterator[str]:
    model, significant, place = result.model, result.significant, result.saved.place
    if not np.isfinite(p_fwe).any():
        yield f"No {place} could be tested."
        return
    yield from (_cluster_in_words(result, row) for row in significant[:CLUSTERS_IN_WORDS])
    if not len(significant) and np.any(result.clusters["peak_pfwe"] <= model.alpha):
        yield _peak_in_words(result, int(np.argmin(result.clusters["peak_pfwe"])))
    by_cluster = counted(len(significant), "cluster")
    if not len(significant) and len(result.clusters["p"]):
        by_cluster += f" (smallest {p_in_words(result.clusters['p'][0], model.alpha)})"
    by_place = f"{int(np.sum(p_fwe <= model.alpha)) or 'none'} of {counted(int(np.isfinite(p_fwe).sum()), place)}"
    yield f"Family-wise correction within this map leaves {by_cluster}. At the {place} level, it leaves {by_place}."
    if model.tail != "two-sided":
        effect, side = (model.comparisons or {})[result.term], 1 if model.tail == "greater" else -1
        yield f"The tests were one-sided, and asked only whether {effect.clause(amount_of('connectivity'), side)}."
    yield from (model.confounding or {}).get(result.term, ())


def _peak_columns(result: TermMaps) -> list[int]:
    """The significant clusters' peaks, or else the strongest peak, as columns of a volume."""
    anatomy, rows = result.saved.viewer.anatomy, result.significant[:LISTED_CLUSTERS]
    rows = rows if len(rows) else np.argsort(result.clusters["peak_pfwe"], kind="stable")[:1]
    peaks = np.column_stack([result.clusters[f"peak_{axis}"] for axis in "xyz"])[rows]
    distances = [np.linalg.norm(anatomy.positions - peak, axis=1) for peak in peaks if np.isfinite(peak).all()]
    return [int(anatomy.columns[np.nanargmin(to_peak)]) for to_peak in distances]


def _effect_pictures(result: TermMaps, p_fwe: Array) -> Iterator[Picture]:
    saved, model, has_beta = result.saved, result.model, result.outputs.has("beta")
    effect = saved.read(result.outputs, "beta" if has_beta else "f")
    passes = np.fmin(saved.read(result.outputs, "pcluster"), p_fwe) <= model.alpha
    label = f"{(model.effects or {})[result.term]} (Fisher's z)" if has_beta else f"F of {result.term} (unitless)"
    bar = map_bar(effect, label, is_signed=has_beta)
    highest = max(bar.high, float(np.quantile(np.abs(effect[passes]), 0.95)) if passes.any() else 0)
    bar = replace(bar, low=-highest if has_beta else 0, high=highest)
    note = (
        f"Green: the seed. Outlined: family-wise p ≤ {model.alpha:g}, by the mass of a cluster at "
        f"p < {model.map_threshold:g} or by the single {saved.place}. All else is faint"
    )
    overlay = Overlay(effect, saved.in_seed, passes, is_outlined=True)
    if image := saved.drawn(overlay, bar, note, _peak_columns(result)):
        caption = f"The effect of {result.term} on the correlation with {saved.seed}. {note}."
        yield Picture(image, caption, "wide", result.outputs.figures.path("clusters.svg"))


def _observation_pictures(result: TermMaps) -> Iterator[Picture]:
    values = rows_of_term(result.model, "findingvalues", result.term)
    if len(values["value"]):
        image, size, note = observations_figure(values, result.model.alpha)
        caption = f"Each observation's own correlation with {result.saved.seed} in the clusters, not adjusted. {note}."
        yield Picture(image, caption, size, result.outputs.figures.path("subjects.svg"))


def _cluster_listing(result: TermMaps) -> Listing:
    clusters = result.clusters
    rows = [
        [
            *(clusters[name][row] for name in ("cluster", "sign", "size", "mass", "p")),
            result.peak(row),
            first_few(result.regions(row), LISTED_REGIONS),
        ]
        for row in result.significant[:LISTED_CLUSTERS]
    ]
    return Listing(["Cluster", "Sign", "Size", "Mass", "Family-wise p", "Peak", "Regions"], rows, stacks=True)


def _term_blocks(result: TermMaps) -> tuple[Block, list[Block]]:
    """Its finding and its details. The map of a term that shows nothing is among the details."""
    model, p_fwe = result.model, result.saved.read(result.outputs, "pfwe")
    label = f" ({model.label})" if model.label else ""
    finding = Block(
        title=f"The effect of {result.term}{label} on the seed map of {result.saved.seed}{subgroup_in_words(model)}",
        items=list(_findings_in_words(result, p_fwe)),
        pictures=[*_effect_pictures(result, p_fwe), *_observation_pictures(result)],
        tables=[_cluster_listing(result)],
        files=[model.outputs.path("clusters.tsv"), *result.outputs.map_paths("pcluster")],
    )
    if len(result.significant) or np.any(p_fwe <= model.alpha):
        return finding, []
    return replace(finding, pictures=[]), [replace(finding, items=[], is_folded=True)]


def _methods(model: MapModelRecord, place: str) -> Iterator[str]:
    is_weighted = model.inference == "weighted" and len(model.single_case) < len(model.terms)
    yield (
        f"In each seed's map, each {place} outside the seed was fitted by {'weighted ' * is_weighted}least squares "
        f"with the model {model.formula}, in up to {model.observations} observations of {len(model.subjects)} subjects."
    )
    yield from model_tests(model, places="places of a map", tested="the maps")
    draws = f"{model.permutations:,} draws of the wild bootstrap ({GUILLAUME.short})"
    sides = "two-sided" if model.tail == "two-sided" else "one-sided"
    yield (
        f"Within each map, the family-wise error was controlled at {model.alpha:g} by "
        f"{draws if len(model.single_case) < len(model.terms) else 'those exchanges'}, both for each {place} and for "
        f"the mass of clusters formed at a {sides} p < {model.map_threshold:g} ({BULLMORE.short}). "
        f"The q values came from the {CORRECTION_NAMES[model.correction]} procedure, and nothing was corrected for the "
        "number of seeds."
    )


def model_contribution(saved: SavedMap, label: str | None) -> Contribution:
    outputs = saved.record.outputs.adding(model=label)
    model = read_record(MapModelRecord, outputs.path("model.json"), outputs=outputs)
    blocks = [
        _term_blocks(TermMaps(saved, model, outputs.adding(contrast=key), term, rows_of_term(model, "clusters", term)))
        for key, term in model.terms.items()
    ]
    fit = fit_in_words(model, subject=f"In the map of {saved.seed}, the model {model.formula}")
    return Contribution(
        findings=[*(finding for finding, _ in blocks), Block(paragraphs=[fit])],
        details=[block for _, details in blocks for block in details],
        answers_question=True,
        methods=[*_methods(model, saved.place), *own_selection(model, saved.record)],
        citations=[*citations_of_tests(model), BULLMORE],
        tables={outputs.path("clusters.tsv"): f"The clusters in the seed map of {saved.seed}"},
    )
