"""How often the tests reject on real runs that another tool has cleaned, when no two regions are connected."""

import shutil
import tempfile
from collections.abc import Callable, Iterator
from pathlib import Path

import nibabel as nib
import numpy as np
from common import WHOLE_BRAINS, extracted_runs, fit_run, print_table, real_data
from nibabel.processing import resample_from_to
from simulations.disturbances import butterworth, regressed, wandering_regressors

from bids_fc.core.edges import upper_pairs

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


def null_rates(dataset: Path, atlas: Path) -> list[float]:
    """The degrees of freedom, whether the run warns of the wrong order, and each method's share of p < 0.05."""
    (run,) = extracted_runs(dataset, atlas)
    p = [upper_pairs(fit_run(run, method).p) for method in METHODS]
    warns = any("regressed after its filter" in warning for warning in run.warnings)
    return [run.sampling.informative_dof, warns, *(np.mean(own[np.isfinite(own)] < 0.05) for own in p)]


def cleaned_nulls(data: Path, name: str) -> Iterator[list[object]]:
    atlas, bold = data / "atlases" / WHOLE_BRAINS[name], next((data / name).rglob("*_bold.nii.gz"))
    image = nib.load(bold)
    values, tr = image.get_fdata(), float(image.header.get_zooms()[3])
    labels = np.asarray(resample_from_to(nib.load(atlas), (image.shape[:3], image.affine), order=0).dataobj)
    varying = np.ptp(values, axis=3) > 0
    found: dict[str, list[list[float]]] = {}
    with tempfile.TemporaryDirectory() as folder:
        ignored = shutil.ignore_patterns("*_bold.nii.gz")
        copy = shutil.copytree(data / name, Path(folder, name), ignore=ignored, copy_function=shutil.copyfile)
        for draw in range(DRAWS):
            rng = np.random.default_rng([23, draw])
            null = shifted(rng, values, labels)
            for title, pipeline in pipelines(wandering_regressors(rng, image.shape[3]), tr).items():
                cleaned = np.zeros(image.shape, np.float32)
                cleaned[varying] = pipeline(null[varying])
                nib.Nifti1Image(cleaned, image.affine).to_filename(copy / bold.relative_to(data / name).with_suffix(""))
                found.setdefault(title, []).append(null_rates(copy, atlas))
    for title, draws in found.items():
        dof, warns, *rates = np.mean(draws, axis=0)
        yield [title, name, round(dof), f"{round(warns * DRAWS)} of {DRAWS}", *rates]


if __name__ == "__main__":
    if data := real_data():
        rows = (row for name in WHOLE_BRAINS for row in cleaned_nulls(data, name))
        print_table("p < 0.05", ["Done before", "Run", "Degrees of freedom", "Warns of the order", *METHODS], rows)
