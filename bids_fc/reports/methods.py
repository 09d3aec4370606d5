"""The participant level's methods paragraph, made from the records of what ran."""

from collections.abc import Iterator, Mapping, Sequence

from bids_fc.citations import Citation, cite
from bids_fc.inputs.timeline.confounds import EXPANSIONS
from bids_fc.inputs.timeline.motion_filter import DISPLACEMENT
from bids_fc.outputs.records import EstimateRecord, RunRecord, Sphere
from bids_fc.words import agreeing, counted, first_few, listed

ATLAS_CITATIONS = {
    "Schaefer": cite("schaefer2018"),
    "DesikanKilliany": cite("desikan2006"),
}
FAIR = cite("fair2020")
COLE = cite("cole2019")
RISSMAN = cite("rissman2004")
MUMFORD = cite("mumford2012")
TASK_MODELS = {
    "hrf": "each condition's canonical response with its two derivatives",
    "fir": f"the task's evoked responses, by a finite impulse response model ({COLE.short})",
}
SIGNALS = {
    "the six motion parameters": ("trans_x", "trans_y", "trans_z", "rot_x", "rot_y", "rot_z"),
    "the mean signals of white matter and CSF": ("white_matter", "csf"),
    "the global signal": ("global_signal",),
}
# Runs differ in how many of these they have, so the paragraph gives no number.
NUMBERED_COLUMNS = {
    "a_comp_cor": "the anatomical CompCor components",
    "w_comp_cor": "the first CompCor components of white matter",
    "c_comp_cor": "the first CompCor components of CSF",
    "t_comp_cor": "the temporal CompCor components",
    "cosine": "the slow cosines of the confounds table",
    "motion_outlier": "a spike at any motion outlier",
}
# More names than these would swamp a paragraph. The table of regions has them all.
LISTED_REGIONS = 12
# More seeds than this belong in a table of the paper, and not in a sentence.
LISTED_SPHERES = 10
CENSORED_BY = {DISPLACEMENT: "a framewise displacement over {:g} mm", "std_dvars": "a standardised DVARS over {:g}"}


def _atlas_citations(run: RunRecord | None) -> list[Citation]:
    parts = (run.regions.atlas or "").split("+") if run else []
    return [citation for family, citation in ATLAS_CITATIONS.items() if any(part.startswith(family) for part in parts)]


def _spheres(spheres: Mapping[str, Sphere]) -> str:
    if len(spheres) > LISTED_SPHERES:
        radii = sorted({sphere.radius for sphere in spheres.values()})
        size = f"{radii[0]:g}" if len(radii) == 1 else f"{radii[0]:g} to {radii[-1]:g}"
        return f"The {len(spheres)} spheres had a radius of {size} mm."
    described = []
    for name, sphere in spheres.items():
        centre = ", ".join(f"{value:g}".replace("-", "−") for value in sphere.centre)
        described.append(f"{name} at {centre} mm with a radius of {sphere.radius:g} mm")
    return f"The seeds were {'; '.join(described)}." if len(described) > 1 else f"The seed was {described[0]}."


def _regions(run: RunRecord, uses_distances: bool, smooths_maps: bool) -> Iterator[str]:
    regions = run.regions
    scale = f" at scale {run.outputs.entities['scale']}" if "scale" in run.outputs.entities else ""
    atlas = f"atlas {regions.atlas}{scale}" + "".join(f" ({citation.short})" for citation in _atlas_citations(run))
    if regions.placement is None:
        yield f"The input was the mean series of the regions of the {atlas}, which had been cleaned before."
        return
    if "input_desc" in run.settings:
        yield "The runs had been denoised before."
    if regions.atlas:
        yield f"The {atlas} was {regions.placement}."
    if "+" in (regions.atlas or ""):
        yield "Where its parts overlapped, a voxel went to the one that is named first."
    if regions.seeds:
        yield "Spheres around seeds were added to it." if regions.atlas else "The regions were spheres around seeds."
    if regions.spheres:
        yield _spheres(regions.spheres)
    if coverage := run.settings["min_coverage"]:
        yield f"Regions with usable data in less than {100 * coverage:g}% of their extent were left out."
    if run.surfaces and uses_distances:
        yield f"Distances within regions were measured along the midthickness surface ({run.surfaces})."
    yield "The regions were not smoothed." if smooths_maps else "No spatial smoothing was added."


def _regressors(columns: Sequence[str], named: Sequence[str]) -> list[str]:
    """The confound columns that were regressed, in words. Numbered ones that the user ``named`` keep their names."""
    words, left = [], list(columns)
    for title, signals in SIGNALS.items():
        expanded = [signal + ending for signal in signals for ending in EXPANSIONS]
        for group, phrase in (
            (expanded, f"{title} with derivatives and squares ({len(expanded)} terms)"),
            ([*signals, *(f"{signal}_derivative1" for signal in signals)], f"{title} with derivatives"),
            (signals, title),
        ):
            if set(group) <= set(left):
                words.append(phrase)
                left = [column for column in left if column not in group]
    for family, title in NUMBERED_COLUMNS.items():
        members = [column for column in left if column.startswith(family)]
        patterns = {word for word in named if word.startswith(family)}
        # A pattern for the whole family holds for every run, even for one that has none of it.
        if patterns & {f"{family}*", f"{family}_*"} or (members and not patterns):
            words.append(title)
            left = [column for column in left if column not in members]
    return words + ([f"the {'confounds' if len(left) > 1 else 'confound'} {listed(left)}"] if left else [])


def _conditions(run: RunRecord) -> Iterator[str]:
    cleaning = run.cleaning
    if run.is_of_some_volumes:
        yield "Each condition was estimated from the volumes in which its canonical response predominated."
    if cleaning.max_seconds:
        unit = "condition" if run.is_of_some_volumes else "run"
        yield f"Each {unit} was cut once {cleaning.max_seconds:g} s had been kept."
    if cleaning.beta_series:
        yield (
            f"Each condition was estimated from its beta series ({RISSMAN.short}), centred within each run. Each "
            "trial's canonical response was fitted beside one regressor for the other trials of each type "
            f"({MUMFORD.short}). Trials were left out if over a third of that response's energy fell on censored "
            "volumes or outside the run. SEs and tests allowed for the overlap of neighbouring trials."
        )


def _cleaning(run: RunRecord) -> Iterator[str]:
    cleaning = run.cleaning
    if band := cleaning.motion_filter:
        yield (
            f"A notch filter took {band[0]:g} to {band[1]:g} breaths a minute out of the motion parameters "
            f"({FAIR.short}), and framewise displacement was computed from the result."
        )
    removed = ["the mean", *_regressors(run.confound_columns, named=cleaning.confounds)]
    if cleaning.task_regression != "none" and run.task_regressors:
        removed.append(TASK_MODELS[cleaning.task_regression])
    if cleaning.high_pass:
        removed.append(f"frequencies below {cleaning.high_pass:g} Hz")
    if cleaning.low_pass:
        removed.append(f"frequencies above {cleaning.low_pass:g} Hz")
    if len(removed) > 1:
        yield f"From each series, one regression at the true frame times removed {listed(removed)}."
    if cleaning.dummy_scans:
        yield f"Each run lost its first {counted(cleaning.dummy_scans, 'volume')}."
    if cleaning.dummy_scans != 0 and (cleaning.needs_table or run.dummy_scans > (cleaning.dummy_scans or 0)):
        yield "Any volumes that the confounds table marked as non-steady-state were dropped."
    if causes := [CENSORED_BY[column].format(limit) for column, limit in run.censoring.limits.items()]:
        shortest = run.censoring.shortest_stretch
        also = f", and so were stretches of under {shortest} volumes between them" if shortest > 1 else ""
        yield f"Volumes with {' or '.join(causes)} were censored{also}."
    yield from _conditions(run)
    if run.settings.get("combine_runs"):
        yield "The runs of a task and session were cleaned separately, scaled alike, and then joined."


def repetition_time_in_words(times: Sequence[float]) -> str:
    lowest, highest = (f"{time:.4g}" for time in (min(times), max(times)))
    return f"The TR was {lowest} s." if lowest == highest else f"The TR ranged from {lowest} to {highest} s."


def left_out_in_words(everywhere: Sequence[str], regions: int, some: Sequence[str] = ()) -> str:
    """A sentence on the regions that have no estimate, ``everywhere`` or in ``some`` subjects."""
    parts = [
        f"{agreeing(len(names), '[was|were] left out')}{where} ({first_few(names, LISTED_REGIONS)})"
        for names, where in ((everywhere, ""), (some, " in some subjects"))
        if names
    ]
    return f"Of the {regions} regions, {listed(parts)}." if parts else f"All {regions} regions were analysed."


def _estimator(estimate: EstimateRecord, is_first: bool) -> Iterator[str]:
    entry, settings = estimate.entry, estimate.settings
    opening = "Connectivity was estimated" if is_first else "Connectivity was also estimated"
    yield f"{opening} as {entry.definition or f'the {entry.title}'} ({entry.name}; {entry.citation.short})."
    if "WaveletBand" in estimate.details:
        low, high = estimate.details["WaveletBand"]
        transform = f"{settings['wavelet_transform'].upper()} with the {settings['wavelet']} wavelet"
        band = f"{low:.3g} to {high:.3g} Hz at a TR of {estimate.details['RepetitionTime']:.4g} s"
        yield f"Its input was level {settings['wavelet_level']} of the {transform}, which covers {band}."
    yield from entry.describe(estimate.options) if entry.describe else ()


def _differences(estimates: Sequence[EstimateRecord]) -> Iterator[str]:
    of_differences = [estimate for estimate in estimates if "Contrast" in estimate.details]
    for expression in dict.fromkeys(estimate.details["Contrast"] for estimate in of_differences):
        yield f"The conditions were compared within each run, as {expression}."
    if any(estimate.entry.has_se and not estimate.entry.models_conditions for estimate in of_differences):
        yield "Differences of correlations were tested on Fisher's z, allowing for the volumes that conditions shared."


def _seed_maps(maps: Sequence[EstimateRecord], on_surface: bool) -> Iterator[str]:
    by_fwhm: dict[float, list[str]] = {}
    for record in maps:
        by_fwhm.setdefault(record.settings["smooth"], []).append(record.settings["seed"])
    places, where = (
        ("vertex or voxel", "along the cortex and within each structure")
        if on_surface
        else ("voxel", "within the brain mask")
    )
    for fwhm, seeds in by_fwhm.items():
        smoothing = f", which had been smoothed {where} by a Gaussian of {fwhm:g} mm FWHM" if fwhm else ""
        yield (
            f"For {'the seed maps' if len(seeds) > 1 else 'the seed map'} of {listed(seeds)}, the mean of the seed was "
            f"correlated with the series of every {places}{smoothing}."
        )
    if maps:
        yield f"The maps' SEs and tests allowed for autocorrelation and cleaning ({maps[0].entry.citation.short})."


def participant_methods(run: RunRecord | None, estimates: Sequence[EstimateRecord], of_run: Sequence[str] = ()) -> str:
    """For estimates that shared a run's atlas and cleaning. ``of_run`` holds sentences that are true of it alone."""
    sentences = [f"Functional connectivity was analysed with {estimates[0].details['Software']}."]
    uses_distances = any("positions" in estimate.entry.needs for estimate in estimates)
    maps = [estimate for estimate in estimates if estimate.outputs.seed]
    smooths_maps = any(record.settings["smooth"] for record in maps)
    sentences += [*_regions(run, uses_distances, smooths_maps), *of_run, *_cleaning(run)] if run else []
    rules: dict[str, list[str]] = {}
    # An estimator that models the conditions has several estimates of one run.
    by_estimator = {estimate.entry.name: estimate for estimate in estimates if estimate.outputs.measure}
    for position, (name, estimate) in enumerate(by_estimator.items()):
        sentences += _estimator(estimate, is_first=position == 0)
        rules.setdefault(estimate.network, []).append(name)
    sentences += _differences(estimates)
    sentences += [f"Each run's network of {listed(names)} holds {rule}." for rule, names in rules.items()]
    sentences += _seed_maps(maps, on_surface=bool(run and run.surfaces))
    return " ".join(sentences)


def participant_citations(run: RunRecord | None, estimates: Sequence[EstimateRecord]) -> list[Citation]:
    of_cleaning = [FAIR] if run and run.cleaning.motion_filter else []
    of_cleaning += [COLE] if run and run.task_regressors and run.cleaning.task_regression == "fir" else []
    of_cleaning += [RISSMAN, MUMFORD] if run and run.cleaning.beta_series else []
    return [*(estimate.entry.citation for estimate in estimates), *_atlas_citations(run), *of_cleaning]
