"""A difference between the conditions of a run: its job, its estimates and its files."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np

from bids_fc.errors import TooFewSamples
from bids_fc.estimators.differences import difference, error_overlap
from bids_fc.estimators.registry import ESTIMATORS
from bids_fc.estimators.result import Connectivity
from bids_fc.inputs.run_data import RunData
from bids_fc.inputs.timeline.timing import Timeline
from bids_fc.outputs.participant import Provenance, difference_files
from bids_fc.outputs.replacing import replace_set
from bids_fc.outputs.sets import OutputSet
from bids_fc.steps.jobs import Contrast, Job, Problem


def _combined(provenances: Sequence[Provenance], outputs: OutputSet, contrast: Contrast) -> Provenance:
    """The provenance of a difference, from those of its conditions, which keep their warnings."""
    return replace(
        provenances[0],
        outputs=outputs,
        sources=tuple(dict.fromkeys(source for provenance in provenances for source in provenance.sources)),
        input_digests={name: digest for one in provenances for name, digest in (one.input_digests or {}).items()},
        warnings=(),
        condition=None,
        contrast=contrast.expression,
    )


def lacking_condition(condition: str) -> TooFewSamples:
    return TooFewSamples(f"the difference needs the condition '{condition}', which has no estimate.")


def plan_difference(contrast: Contrast, jobs: Mapping[str, Job], outputs: OutputSet) -> Iterator[Job | Problem]:
    """The job that compares the ``jobs`` of a run's conditions, with each estimator that all of them have."""
    compared = {name: jobs[name] for name in contrast.weights}
    by_condition = {name: {method.name: method for method in job.methods} for name, job in compared.items()}
    methods = []
    for estimator in dict.fromkeys(method.name for job in compared.values() for method in job.methods):
        of_estimator = outputs.with_estimator(estimator)
        if lacking := [name for name in compared if estimator not in by_condition[name]]:
            yield Problem(outputs.subject, of_estimator.name, lacking_condition(lacking[0]), has_earlier_settings=False)
            continue
        alike = [by_condition[name][estimator] for name in compared]
        methods.append(replace(alike[0], provenance=_combined([m.provenance for m in alike], of_estimator, contrast)))
    if methods:
        yield replace(
            max(compared.values(), key=lambda job: job.megabytes),
            provenance=_combined([job.provenance for job in compared.values()], outputs, contrast),
            methods=tuple(methods),
            maps=None,
            contrast=contrast,
            compared=tuple(job.name for job in compared.values()),
        )


def estimate_difference(contrast: Contrast, runs: Sequence[RunData], results: Sequence[Connectivity]) -> Connectivity:
    """The ``runs`` and their ``results`` are those of the contrast's conditions, in its order."""
    by_path = [{part.run: part.loadings for part in run.condition_parts} for run in runs]
    paths = list(dict.fromkeys(path for loadings in by_path for path in loadings))
    overlap = error_overlap([[loadings.get(path) for path in paths] for loadings in by_path])
    weights, scale = np.array(list(contrast.weights.values())), ESTIMATORS[results[0].estimator].scale
    shared = {key: value for key, value in results[0].details.items() if key.startswith("Wavelet")}
    return difference(results, weights, overlap, scale).with_notes(shared | contrast.details)


def _either(first: Timeline, second: Timeline) -> Timeline:
    """The timeline of the volumes of two conditions of one run."""
    known = first.confounds.displacement, second.confounds.displacement
    displacement = None if known[0] is None or known[1] is None else np.fmax(known[0], known[1])
    return replace(
        first, confounds=replace(first.confounds, displacement=displacement), of_condition=first.used | second.used
    )


def _all_volumes(runs: Sequence[RunData]) -> RunData:
    """The first of the ``runs``, with the timelines of all their conditions together."""
    timelines: dict[Path, Timeline] = {}
    for run in runs:
        for files, timeline in zip(run.source.parts, run.timelines):
            timelines[files.main] = replace(_either(timelines.get(files.main, timeline), timeline), trials=None)
    return replace(runs[0], timelines=tuple(timelines.values()), warnings=(), condition_parts=())


def write_difference_record(provenance: Provenance, runs: Sequence[RunData]) -> None:
    samplings = [run.sampling for run in runs]
    replace_set(provenance, difference_files(provenance, _all_volumes(runs), samplings))
