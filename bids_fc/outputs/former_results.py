"""Records for the group's files of releases that kept none. This is the one place that goes by the files' names."""

import re
from collections.abc import Iterator, Sequence
from dataclasses import replace
from pathlib import Path

from bids_fc.inputs.bids.names import entities_of, parse_name, without
from bids_fc.outputs.formats import read_columns
from bids_fc.outputs.results import DESCRIPTIONS, PAGE, ResultRecord
from bids_fc.outputs.sets import set_of

# For each analysis, an entity that its files had, and their ``stat`` and suffix. The first that fits counts.
FORMER_FILES = {
    "prediction": (None, r"predictions?|pattern(tangent)? relmat"),
    "comparison": ("contrast", r"meanabsolute|difference|([hpq]|mean.+|(difference|[pq]).+Vs.+) relmat"),
    "model": (
        None,
        r"model|edges|networks|measures|nodes|components|adjustedmeans|weights|findingvalues|findings|agreement|sample"
        r"|connectome(networks)?|(windowsd|networks)?(beta.*|f|[pq]model|pfwe|pnbs) relmat",
    ),
    "shrinkage": (None, r"shrinkage"),
    "densities": (None, r"densities|densitynodes"),
    "values": (None, r"values"),
    "activation": (None, r"activation"),
    "reliability": (None, r"reliability|fingerprints|(icc|ccc|icctangent) relmat"),
    "power": (None, r"planning"),
    "motion": (None, r"qcfc relmat"),
    "distances": (None, r"wasserstein"),
    "agreement": (None, r"runs|estimators|pairs|subjects|rankdifference.+ relmat"),
    "means": ("meas", r"matrix|analysis|nodeindices|graph|graphmetrics|nodemetrics|.+ relmat"),
}
FORMER_QUESTIONS = ("prediction", "shrinkage", "densities")
NO_DIGEST = "earlier releases kept no digest of the inputs"


def _former_analysis(path: Path) -> tuple[str, str | None] | None:
    """The analysis and the label that a file of the group level belongs to, if an earlier release wrote it."""
    entities, suffix, _ = parse_name(path.name)
    ending = f"{entities.get('stat', '')} {suffix}".strip()
    for analysis, (entity, pattern) in FORMER_FILES.items():
        if (entity is None or entity in entities) and re.fullmatch(pattern, ending):
            return analysis, entities.get("contrast" if analysis == "comparison" else "model")
    return None


def _former_shrunk_files(listing: Path) -> list[Path]:
    matrices = [listing.parent / "shrunk" / Path(name).name for name in read_columns(listing, ("file",))["file"]]
    return [path for matrix in matrices for path in (matrix, matrix.with_suffix(".json"))]


def _former_figures(result: ResultRecord, drawn: Sequence[Path]) -> ResultRecord:
    """The record of a model's or a prediction's figures, among those ``drawn``."""
    entity = {"model": "contrast", "prediction": "target"}.get(result.analysis)
    outputs = result.outputs.adding(model=result.label).figures
    figures = [path for path in outputs.existing(entity) if entity in entities_of(path)] if entity else []
    return result.of_figures().showing([result]).listing(path for path in figures if path in drawn and outputs.measure)


def _former_pages(output: Path, results: Sequence[ResultRecord]) -> Iterator[ResultRecord]:
    """The records of figures and pages. A page is taken to show all ``results``, so it goes when one of them does."""
    drawn = [*output.glob("group/figures/*atlas-*.svg"), *output.glob("group/figures/*captions.tsv")]
    for figures in (_former_figures(result, drawn) for result in results):
        drawn = [path for path in drawn if path not in figures.paths]
        yield from [figures] if figures.files else []
    for page in output.glob("group*.html"):
        if re.fullmatch(r"group(_desc-[^_.]+)?", page.stem):
            others = [path for path in drawn if entities_of(path).get("desc") == entities_of(page).get("desc")]
            record = ResultRecord(output=output, cohort=page.stem, analysis=PAGE, title=f"the report {page.name}")
            yield record.showing(results).listing([page, *others])


def former_results(output: Path, recorded: Sequence[ResultRecord]) -> list[ResultRecord]:
    """Records without digests, for the files that none of the ``recorded`` results lists."""
    listed = {path for record in recorded for path in record.paths}
    by_result: dict[tuple[str, str, str | None], list[Path]] = {}
    for path in sorted({*output.glob("group/[!.]*_*"), *output.glob("group/figures/*.png")} - listed):
        if "atlas" in entities_of(path) and (found := _former_analysis(path)):
            outputs = set_of(path)
            cohort = replace(outputs, entities=without(outputs.entities, "model", "contrast", "target"))
            cohort = cohort.without_estimator() if found[0] == "agreement" else cohort
            shrunk = _former_shrunk_files(path) if path.name.endswith("_shrinkage.tsv") else []
            by_result.setdefault((cohort.name, *found), []).extend([path, *shrunk])

    results = []
    for (name, analysis, label), paths in by_result.items():
        asked = analysis in FORMER_QUESTIONS or any("contrast" in entities_of(path) for path in paths)
        title = (f"the {analysis}" + (f" ({label})" if label else "")) if asked else DESCRIPTIONS
        record = ResultRecord(output=output, cohort=name, analysis=analysis, label=label, title=title, asked=asked)
        results.append(replace(record, doubt=NO_DIGEST).listing(paths))
    names = {record.name for record in recorded}
    results = [record for record in results if record.name not in names]
    return results + [page for page in _former_pages(output, results) if results and page.name not in names]
