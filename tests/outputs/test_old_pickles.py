import pickle
from importlib import import_module
from pathlib import Path

import numpy as np
import pytest
from matplotlib.figure import Figure

import bids_fc
from bids_fc import estimate


def unpickled(release):
    return pickle.loads(Path(__file__).with_name(f"{release}-release.pickle").read_bytes())


@pytest.mark.parametrize("release", ["first", "second", "third"])
def test_a_releases_regions_and_results_load_and_work(release):
    old = unpickled(release)
    means = [region.series.mean(axis=0) for region in old["regions"]]
    np.testing.assert_allclose(old["result"].estimate, np.corrcoef(means))
    again = estimate(old["regions"], "ca", window=6)
    np.testing.assert_allclose(old["result"].extras["windowsd"].values, again.extras["windowsd"].values)


def test_a_releases_fits_and_sources_load():
    old = unpickled("second")
    assert old["fit"].beta[0, 1] == pytest.approx(2, abs=0.01)
    source = old["source"]
    assert (source.kind, source.desc, source.cleaning.confounds) == ("volume", "preproc", ("simple",))


def test_the_third_releases_studies_transformers_and_tasks_load():
    old = unpickled("third")
    np.testing.assert_allclose(old["tangent"].transform(old["study"].matrices), old["coordinates"], atol=1e-10)
    assert len(old["fit"].to_frame()) == 6 and old["source"].parts[0].task.events.conditions
    assert old["result"].plot(Figure().subplots()).axes[0].images[0].get_clim() == (-1, 1)


@pytest.mark.parametrize(
    "path",
    [
        "api.one_run.connectivity",
        "api.study.load_study",
        "estimators.api.estimate",
        "estimators.gradient.estimator.gs_function",
        "estimators.msfa.factors.covariance_block",
        "group.model.fit_model",
        "group.shrinkage.shrink",
        "group.transformer.Tangent",
    ],
)
def test_the_paths_in_the_released_reference_lead_to_the_public_names(path):
    module, _, name = f"bids_fc.{path}".rpartition(".")
    assert getattr(import_module(module), name) is getattr(bids_fc, name)
