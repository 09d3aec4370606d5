"""Blocks, beta series and gPPI through the app: their error rates, the bias of beta series, and real task runs."""

import argparse
import contextlib
import io
import json
import shutil
import tempfile
from collections.abc import Callable, Iterable, Iterator
from dataclasses import replace
from itertools import combinations
from pathlib import Path

import nibabel as nib
import numpy as np
import pandas as pd
from common import agreement, cohort_series, print_table, real_data
from scipy import stats
from simulations.task_designs import Brain, Design, as_cubes, blocks, draw_run, rapid, write_series_run

from bids_fc import cli
from bids_fc.core.edges import upper_pairs

PARTS = ("rates", "rest", "bias", "real")
REGIONS, COUPLING = 24, 0.6
METHODS = {
    "Volumes": ("--estimators", "ca", "--task-regression", "fir"),
    "Beta series": ("--estimators", "ca", "--beta-series"),
    "`gppi`": ("--estimators", "gppi"),
}
CLASSIC = ("--estimators", "ca", "--beta-series", "--task-regression", "none")
EFFECTS = ("cond-{0}", "cond-{1}", "diff-*")


def run_app(data: Path, conditions: tuple[str, str], *options: object) -> Path:
    """Into a fresh folder beside the data."""
    output = data.with_name("output")
    shutil.rmtree(output, ignore_errors=True)
    asked = ["--conditions", *conditions, "--contrast", " - ".join(conditions), "--combine-runs"]
    arguments = [
        data,
        output,
        "participant",
        "--reports",
        "none",
        "--nprocs",
        1,
        "--high-pass",
        0.008,
        *asked,
        *options,
    ]
    with contextlib.redirect_stdout(io.StringIO()), contextlib.redirect_stderr(io.StringIO()) as printed:
        assert cli.main(list(map(str, arguments))) == 0, printed.getvalue()
    return output


def read_effects(output: Path, conditions: tuple[str, str], stat: str, estimator: str = "*") -> list[np.ndarray]:
    """The first condition, the second and their difference, each as subjects × edges."""
    labels = [name.replace("_", "") for name in conditions]
    patterns = [f"*_{effect.format(*labels)}_meas-{estimator}_stat-{stat}_relmat.tsv" for effect in EFFECTS]
    tables = [[pd.read_csv(path, sep="\t", index_col=0) for path in sorted(output.rglob(name))] for name in patterns]
    return [np.array([upper_pairs(table.to_numpy()) for table in of_effect]) for of_effect in tables]


def percent_rejected(output: Path, conditions: tuple[str, str], estimator: str = "*") -> list[str]:
    return [f"{100 * np.mean(p[np.isfinite(p)] < 0.05):.1f}" for p in read_effects(output, conditions, "p", estimator)]


def fresh(folder: Path) -> Path:
    shutil.rmtree(folder / "data", ignore_errors=True)
    return folder / "data"


def write_study(folder: Path, design: Design, subjects: Iterable[Callable[[pd.DataFrame], np.ndarray]]) -> Path:
    """Each of the ``subjects`` gives the region series of a run from its events."""
    data = fresh(folder)
    for subject, series_of in enumerate(subjects):
        for run, events in enumerate(design.events):
            write_series_run(data, f"sub-{subject:03d}_task-ab_run-{run + 1}", series_of(events), events, design.tr)
    return data


def designs(real: Path | None) -> dict[str, Design]:
    found = {"Blocks": blocks(), "Rapid": rapid(np.random.default_rng(37))}
    if real:
        trust = tuple(pd.read_csv(path, sep="\t") for path in sorted(real.glob("tables/*_events.tsv")))
        localizer = pd.read_csv(next(real.glob("events/sub-01/func/*_events.tsv")), sep="\t")
        found["Trust game"] = Design(trust, tr=2.02, volumes=217, conditions=("choice_friend", "choice_stranger"))
        found["Localizer"] = Design((localizer,), tr=2.4, volumes=128, conditions=("audio", "video"))
    return found


def methods_for(design: Design) -> dict[str, tuple[str, ...]]:
    has_blocks = design.events[0].duration.median() > 10
    return {name: options for name, options in METHODS.items() if has_blocks or name != "Volumes"}


def rate_rows(folder: Path, real: Path | None, subjects: int) -> Iterator[list[object]]:
    rng = np.random.default_rng(38)
    for name, design in designs(real).items():
        methods = methods_for(design) | ({"Beta series, `none`": CLASSIC} if name == "Rapid" else {})
        cells: dict[str, list[str]] = {method: [] for method in methods}
        for brain in (Brain(), Brain(constant=0.5), Brain(in_first=COUPLING)):

            def draw(events: pd.DataFrame, design: Design = design, brain: Brain = brain) -> np.ndarray:
                return draw_run(rng, design, events, brain, REGIONS)

            data = write_study(folder, design, [draw] * subjects)
            for method, options in methods.items():
                output = run_app(data, design.conditions, *options)
                rates = percent_rejected(output, design.conditions)
                cells[method].append(rates[2] if brain.constant else ", ".join(rates))
                if brain.in_first:
                    t = stats.ttest_1samp(read_effects(output, design.conditions, "estimate"), 0, axis=1).statistic
                    cells[method].append(", ".join(f"{mean:.1f}" for mean in t.mean(axis=1)))
        yield from ([name, method, *row] for method, row in cells.items())


def rest_rows(folder: Path, real: Path) -> Iterator[list[object]]:
    """Real resting series, whose coupling knows nothing of the made-up events. A shared response is added to them."""
    rng, evoked_alone = np.random.default_rng(39), Brain(evoked=200.0, variability=0.0, noise=0.0)
    sources = {
        "29 adults, not cleaned": (2.0, [one.T[::5] for one in np.load(real / "pipelines.npz")["fmriprep"]]),
        "30 children, filtered": (2.5, [one[::3, :150] for one in cohort_series(real) if one.shape[1] >= 150][:30]),
    }
    for source, (tr, everyone) in sources.items():
        volumes = everyone[0].shape[1]
        for name, design in (("Blocks", blocks()), ("Rapid", rapid(rng))):
            events = design.events[0][design.events[0].onset < tr * volumes - 30]
            design = replace(design, events=(events,), tr=tr, volumes=volumes)
            evoked = draw_run(rng, design, events, evoked_alone, len(everyone[0])) / 100
            with_task = [stats.zscore(one.astype(float), axis=1) + evoked for one in everyone]
            data = write_study(folder, design, [lambda events, series=series: series for series in with_task])
            for method, options in methods_for(design).items():
                # These runs have too few blocks for a beta series, and the filtered ones too few volumes of them.
                if name == "Rapid" or method == "`gppi`" or (method == "Volumes" and volumes > 200):
                    rates = percent_rejected(run_app(data, design.conditions, *options), design.conditions)
                    yield [source, name, method, ", ".join(rates if "gppi" in options else rates[2:])]


def write_voxels(data: Path, subject: int, design: Design, run: nib.Nifti1Image, atlas: nib.Nifti1Image) -> None:
    stem = data / f"sub-{subject:03d}/func/sub-{subject:03d}_task-ab"
    stem.parent.mkdir(parents=True, exist_ok=True)
    nib.save(run, f"{stem}_desc-preproc_bold.nii")
    nib.save(atlas, data / "atlas.nii")
    (data / "task-ab_bold.json").write_text(json.dumps({"RepetitionTime": design.tr}))
    design.events[0].to_csv(f"{stem}_events.tsv", sep="\t", index=False)


def bias_rows(folder: Path, subjects: int) -> Iterator[list[object]]:
    """The regions' own signals correlate at the same value in both conditions, and so do their beta series."""
    rng = np.random.default_rng(40)
    design, estimators = rapid(rng), ("ca", "joint", "reml")
    cases = [(0.0, "Matérn", 3.0), (COUPLING, "Matérn", 3.0), (COUPLING, "Gaussian", 5.0), (COUPLING, "None", 25.0)]
    for truth, field, noise in cases:
        data = fresh(folder)
        for subject in range(subjects):
            signals = draw_run(rng, design, design.events[0], Brain(constant=truth, noise=0.0), regions=12)
            write_voxels(data, subject, design, *as_cubes(rng, signals, field, noise))
        options = ("--beta-series", "--confounds", "none", "--atlas", data / "atlas.nii", "--estimators", *estimators)
        output = run_app(data, design.conditions, *options)
        for estimator in estimators:
            estimate, lower, upper = (
                np.array(read_effects(output, design.conditions, stat, estimator)[:2])
                for stat in ("estimate", "cilower", "ciupper")
            )
            covered = f"{100 * np.mean((lower <= truth) & (truth <= upper)):.1f}"
            rates = percent_rejected(output, design.conditions, estimator)
            yield [truth, field, noise, f"`{estimator}`", np.nanmean(estimate) - truth, covered, rates[0], rates[2]]


def with_two_categories(source: Path, data: Path) -> Path:
    """Each category comes once in a run, so a beta series needs them merged into two."""
    shutil.copytree(source, data, copy_function=shutil.copyfile)
    for path in data.rglob("*_events.tsv"):
        events = pd.read_csv(path, sep="\t")
        is_tool = events.trial_type.isin(["scissors", "shoe", "bottle", "chair"])
        events.assign(trial_type=np.where(is_tool, "tool", "other")).to_csv(path, sep="\t", index=False)
    return data


def real_rows(folder: Path, real: Path) -> Iterator[list[object]]:
    merged = shutil.copytree(real / "task", folder / "task/data", copy_function=shutil.copyfile)
    cases = [
        ("Faces and houses", merged, "Patches", ("face", "house"), "motion", ("Volumes", "`gppi`")),
        (
            "Man-made objects and the rest",
            with_two_categories(real / "task", folder / "two/data"),
            "Patches",
            ("tool", "other"),
            "motion",
            METHODS,
        ),
        (
            "Heard and seen",
            shutil.copytree(real / "events", folder / "events/data"),
            "Localizer",
            ("audio", "video"),
            "none",
            METHODS,
        ),
    ]
    for name, data, atlas, conditions, confounds, methods in cases:
        common = ("--atlas", real / f"atlases/atlas-{atlas}_dseg.nii.gz", "--confounds", confounds)
        # A FIR would leave the 40 volumes of a rapid run's condition too little.
        options = {
            m: tuple("hrf" if word == "fir" and atlas == "Localizer" else word for word in METHODS[m]) for m in methods
        }
        found = {
            m: read_effects(run_app(data, conditions, *common, *options[m]), conditions, "estimate") for m in methods
        }
        for first, second in combinations(found, 2):
            yield [name, f"{first} and {second}", *(agreement(a[0], b[0]) for a, b in zip(found[first], found[second]))]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", default=PARTS, help=", ".join(PARTS))
    parser.add_argument("--subjects", type=int, default=24)
    arguments, real = parser.parse_args(), real_data()
    with tempfile.TemporaryDirectory() as temporary:
        folder = Path(temporary)
        if "rates" in arguments.parts:
            header = [
                "Design",
                "Method",
                "No coupling",
                "Constant coupling",
                "Coupling in the first",
                "t over subjects",
            ]
            print_table(
                "Percent rejected: first, second, difference", header, rate_rows(folder, real, arguments.subjects)
            )
        if "rest" in arguments.parts and real:
            print_table(
                "Made-up events in real rest", ["Series", "Design", "Method", "Rejected"], rest_rows(folder, real)
            )
        if "bias" in arguments.parts:
            header = [
                "Truth",
                "Local field",
                "Noise",
                "Estimator",
                "Bias",
                "Covered",
                "Rejected",
                "Differences rejected",
            ]
            print_table("Beta series of voxels", header, bias_rows(folder, arguments.subjects))
        if "real" in arguments.parts and real:
            header = ["Run", "Methods", "First", "Second", "Difference"]
            print_table("Correlation over edges in real runs", header, real_rows(folder, real))


if __name__ == "__main__":
    main()
