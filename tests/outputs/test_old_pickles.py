import pickle
from pathlib import Path

import numpy as np
import pytest

from bids_fc import estimate


def unpickled(release):
    return pickle.loads(Path(__file__).with_name(f"{release}-release.pickle").read_bytes())


@pytest.mark.parametrize("release", ["first", "second"])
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
