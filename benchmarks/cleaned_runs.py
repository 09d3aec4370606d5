"""How often the tests reject on real runs that another tool has cleaned, when no two regions are connected."""

import json
import shutil
import tempfile
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path

import nibabel as nib
import numpy as np
import pandas as pd
from common import WHOLE_BRAINS, extracted_runs, fit_run, print_table, real_data
from nibabel.processing import resample_from_to
from simulations.disturbances import butterworth, low_passed_gently, regressed, wandering_regressors, with_stop_band

from bids_fc.core.edges import upper_pairs
from bids_fc.inputs.run_data import RunData

METHODS = ("joint", "reml", "ca", "gs")
DRAWS = 3
Step = Callable[[np.ndarray], np.ndarray]


def pipelines(regressors: np.ndarray, tr: float) -> dict[str, Step]:
    def filtered(values: np.ndarray) -> np.ndarray:
        return butterworth(values, tr, order=2)

    return {
        "Nothing": lambda values: values,
        "36 regressors": lambda values: regressed(values, regressors),
        "A filter": filtered,
        "A filter, and 36 filtered regressors": lambda values: regressed(filtered(values), filtered(regressors.T).T),
        "A filter, and then 6 unfiltered regressors": lambda values: regressed(filtered(values), regressors[:, :6]),
        "A filter, and then 36 unfiltered regressors": lambda values: regressed(filtered(values), regressors),
    }


def shifted(rng: np.random.Generator, values: np.ndarray, labels: np.ndarray) -> np.ndarray:
    """Each region is shifted circularly by its own lag, and so is all that lies in none."""
    result = values.copy()
    for label in np.unique(labels):
        result[labels == label] = np.roll(values[labels == label], rng.integers(values.shape[3]), axis=1)
    return result


def warns_of_order(run: RunData) -> bool:
    return any("regressed after its filter" in warning for warning in run.warnings)


def null_rates(run: RunData) -> list[float]:
    """The degrees of freedom, whether the run warns of the wrong order, and each method's share of p < 0.05."""
    p = [upper_pairs(fit_run(run, method).p) for method in METHODS]
    return [run.sampling.informative_dof, warns_of_order(run), *(np.mean(own[np.isfinite(own)] < 0.05) for own in p)]


def scan(data: Path, name: str) -> nib.Nifti1Image:
    return nib.load(next((data / name).rglob("*_bold.nii.gz")))


def as_read(data: Path, name: str, values: np.ndarray, tr: float, step: Step) -> RunData:
    """What the app reads if the real run's image is replaced by these ``values``, after the ``step``."""
    image, varying = scan(data, name), np.ptp(values, axis=3) > 0
    cleaned = np.zeros(values.shape, np.float32)
    cleaned[varying] = step(values[varying])
    with tempfile.TemporaryDirectory() as folder:
        ignored = shutil.ignore_patterns("*_bold.nii.gz")
        copy = shutil.copytree(data / name, Path(folder, name), ignore=ignored, copy_function=shutil.copyfile)
        path = copy / Path(image.get_filename()).relative_to(data / name).with_suffix("")
        nib.Nifti1Image(cleaned, image.affine).to_filename(path)
        path.with_suffix(".json").write_text(json.dumps({"RepetitionTime": tr}))
        (run,) = extracted_runs(copy, data / "atlases" / WHOLE_BRAINS[name])
    return run


def cleaned_nulls(data: Path, name: str) -> Iterator[list[object]]:
    atlas, image = data / "atlases" / WHOLE_BRAINS[name], scan(data, name)
    values, tr = image.get_fdata(), float(image.header.get_zooms()[3])
    labels = np.asarray(resample_from_to(nib.load(atlas), (image.shape[:3], image.affine), order=0).dataobj)
    found: dict[str, list[list[float]]] = {}
    for draw in range(DRAWS):
        rng = np.random.default_rng([23, draw])
        null = shifted(rng, values, labels)
        for title, pipeline in pipelines(wandering_regressors(rng, image.shape[3]), tr).items():
            found.setdefault(title, []).append(null_rates(as_read(data, name, null, tr, pipeline)))
    for title, draws in found.items():
        dof, warns, *rates = np.mean(draws, axis=0)
        yield [title, name, round(dof), f"{round(warns * DRAWS)} of {DRAWS}", *rates]


def every_other_volume(data: Path) -> tuple[np.ndarray, float]:
    image = scan(data, "rest")
    return image.get_fdata()[..., ::2], 2 * float(image.header.get_zooms()[3])


def filtered_then_regressed(series: np.ndarray, tr: float, confounds: np.ndarray) -> np.ndarray:
    return regressed(low_passed_gently(series, tr), confounds)


def after_gentle_filter(data: Path) -> Iterator[list[object]]:
    """Real motion parameters, their differences and their squares, regressed after a first-order low-pass."""
    values, tr = every_other_volume(data)
    table = pd.read_csv(sorted((data / "tables").rglob("*confounds*.tsv"))[0], sep="\t").fillna(0)
    motion = [f"{kind}_{axis}" for kind in ("trans", "rot") for axis in "xyz"]
    confounds = table[[name + form for form in ("", "_derivative1", "_power2") for name in motion]].to_numpy()
    for count in range(6, 19):
        step = partial(filtered_then_regressed, tr=tr, confounds=confounds[: values.shape[3], :count])
        run = as_read(data, "rest", values, tr, step)
        yield [count, warns_of_order(run), fit_run(run, "joint").details["DirectionsUsed"]]


def rising_stop_band(data: Path) -> Iterator[list[object]]:
    values, tr = every_other_volume(data)
    for share in np.geomspace(1 / 300, 1 / 30, 11):
        run = as_read(data, "rest", values, tr, partial(with_stop_band, tr=tr, share=share))
        median_se = [float(np.nanmedian(upper_pairs(fit_run(run, method).se))) for method in METHODS[:3]]
        yield [f"1/{1 / share:.0f}", run.sampling.informative_dof, *median_se]


if __name__ == "__main__":
    if data := real_data():
        rows = (row for name in WHOLE_BRAINS for row in cleaned_nulls(data, name))
        print_table("p < 0.05", ["Done before", "Run", "Degrees of freedom", "Warns of the order", *METHODS], rows)
        print_table("After a gentle filter", ["Confounds", "Warns", "Directions of joint"], after_gentle_filter(data))
        print_table("Median SE", ["Stop band", "Degrees of freedom", *METHODS[:3]], rising_stop_band(data))
