"""The participant level's methods paragraph, made from the sidecars of what ran."""

from collections.abc import Sequence

from bids_fc.citations import Citation
from bids_fc.outputs.records import EstimateRecord, RunRecord
from bids_fc.types import Json
from bids_fc.words import listed

ATLAS_CITATIONS = {
    "atlas-Schaefer": Citation(
        key="schaefer2018",
        authors=(
            *("Schaefer, Alexander", "Kong, Ru", "Gordon, Evan M.", "Laumann, Timothy O.", "Zuo, Xi-Nian"),
            *("Holmes, Avram J.", "Eickhoff, Simon B.", "Yeo, B. T. Thomas"),
        ),
        title="Local-global parcellation of the human cerebral cortex from intrinsic functional connectivity MRI",
        venue="Cerebral Cortex",
        year=2018,
    ),
    "atlas-DesikanKilliany": Citation(
        key="desikan2006",
        authors=("Desikan, Rahul S.", "Ségonne, Florent", "Fischl, Bruce", "others"),
        title=(
            "An automated labeling system for subdividing the human cerebral cortex on MRI scans into gyral based "
            "regions of interest"
        ),
        venue="NeuroImage",
        year=2006,
    ),
}
PRESET_WORDS = {
    "motion": "the six motion parameters",
    "simple": "24 motion terms and the mean signals of white matter and CSF",
    "scrubbing": "24 motion terms and eight terms of white matter and CSF",
    "compcor": "24 motion terms and the anatomical CompCor components",
}


def _atlas_citations(settings: Json) -> list[Citation]:
    return [citation for start, citation in ATLAS_CITATIONS.items() if settings["atlas"].startswith(start)]


def _regions(run: RunRecord) -> str:
    name = run.settings["atlas"].split()[0].removeprefix("atlas-").replace("_", ", ").replace("-", " ")
    atlas = "; ".join([name, *(citation.short for citation in _atlas_citations(run.settings))])
    if run.input_type == "timeseries":
        return f"The input was the mean series of the regions of an atlas ({atlas}), which had been cleaned before."
    coverage = f"regions with usable data in less than {run.settings['min_coverage']:.0%} of their extent were left out"
    if run.input_type == "volume":
        return f"The atlas ({atlas}) was resampled to each run's grid by nearest neighbour, and {coverage}."
    mesh = f" Distances were measured along the midthickness surface ({run.surfaces})." if run.surfaces else ""
    return f"The atlas ({atlas}) was matched to each run's vertices, and {coverage}.{mesh}"


def _cleaning(run: RunRecord) -> list[str]:
    settings = run.settings
    removed = ["the mean"]
    removed += [PRESET_WORDS.get(word, f"the confound {word}") for word in settings["confounds"] if word != "none"]
    if settings["high_pass"]:
        removed.append(f"cosines up to {settings['high_pass']:g} Hz")
    if settings["low_pass"]:
        removed.append(f"frequencies above {settings['low_pass']:g} Hz")
    sentences = [f"One projection at the true frame times removed {listed(removed)} from each series."]
    if run.input_type != "timeseries":
        sentences.append("No spatial smoothing was applied.")
    if settings["dummy_scans"]:
        sentences.append(f"The first {settings['dummy_scans']} volumes were dropped.")
    elif run.dummy_scans:
        sentences.append("Non-steady-state volumes were dropped.")
    scrubs = "scrubbing" in settings["confounds"]
    if threshold := settings["fd_threshold"] or (0.5 if scrubs else None):
        also = ", or a standardised DVARS over 1.5, and stretches of under five volumes" if scrubs else ""
        sentences.append(f"Volumes with a framewise displacement over {threshold:g} mm{also} were censored.")
    if settings.get("combine_runs"):
        sentences.append("The runs of a task and session were cleaned separately, scaled alike, and then joined.")
    return sentences


def _option_words(estimate: EstimateRecord) -> list[str]:
    words = []
    for option in estimate.entry.options:
        value = estimate.settings.get(option.key)
        name = option.name.replace("_", " ")
        unit = {"HZ": " Hz", "MM": " mm", "LOW-HIGH": " Hz"}.get(option.metavar or "", "")
        if value is True:
            words.append(name)
        elif isinstance(value, list) and value:
            parts = [" to ".join(map(str, part)) if isinstance(part, list) else str(part) for part in value]
            words.append(f"{name} {(', ' if option.many else ' to ').join(parts)}{unit}")
        elif value is not None and value is not False and value != []:
            words.append(f"{name} {value}" if isinstance(value, str) else f"{name} of {value}{unit}")
    return words


def _estimator(estimate: EstimateRecord, is_first: bool) -> str:
    entry, settings = estimate.entry, estimate.settings
    opening = "Connectivity was estimated" if is_first else "It was also estimated"
    text = f"{opening} as the {entry.title} ({entry.name}; {entry.citation.short})"
    if "WaveletBand" in estimate.sidecar:
        low, high = estimate.sidecar["WaveletBand"]
        kind = f"{settings['wavelet_transform'].upper()} ({settings['wavelet']})"
        text += f", from level {settings['wavelet_level']} of the {kind}, which covers {low:.3g} to {high:.3g} Hz"
    if options := _option_words(estimate):
        text += f", with {'these settings: ' if len(options) > 1 else 'a '}{listed(options)}"
    company = (
        " The rest of the brain was fitted along with the regions." if estimate.sidecar.get("BackgroundTiles") else ""
    )
    return f"{text}. {entry.remark}{company}".strip()


def participant_methods(run: RunRecord | None, estimates: Sequence[EstimateRecord]) -> str:
    """For estimates that shared a run's atlas and cleaning."""
    sentences = [f"Functional connectivity was analysed with {estimates[0].sidecar['Software']}."]
    sentences += [_regions(run), *_cleaning(run)] if run else []
    sentences += [_estimator(estimate, estimate is estimates[0]) for estimate in estimates]
    rules: dict[str, list[str]] = {}
    for estimate in estimates:
        rules.setdefault(estimate.network, []).append(estimate.entry.name)
    sentences += [f"Each run's network of {listed(names)} holds {rule}." for rule, names in rules.items()]
    return " ".join(sentences)


def participant_citations(estimates: Sequence[EstimateRecord]) -> list[Citation]:
    return [*(estimate.entry.citation for estimate in estimates), *_atlas_citations(estimates[0].settings)]
