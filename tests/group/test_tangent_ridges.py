"""Tests use a tangent space with a ridge of 1, and prediction one with 0.1. Both against the dense formula."""

import numpy as np
import pytest
from helpers import Study, edges, one, table
from scipy import linalg

from bids_fc.group.prediction import tangent_features


def test_the_tangent_row_of_the_whole_test_is_the_edges_row_of_the_dense_coordinates(tmp_path):
    cohort = Study.simulate(tmp_path, "--subjects", 8, "--sessions", 1, "--volumes", 60, "--input-type", "timeseries")
    cohort.run("--atlas", "Simulated")

    def whole():
        cohort.group("--model", "age", "--permutations", 199)
        return table(one(cohort.out, "*_connectome.tsv"), index_col="space")[["statistic", "p"]]

    found = whole().loc["tangent"]
    paths = sorted(cohort.out.glob("sub-*/**/*meas-ca_stat-estimate_relmat.tsv"))
    frames = [table(path, index_col="Node") for path in paths]
    r = np.array(frames)
    mean, z = r.mean(axis=0), np.arctanh(r * (1 - np.eye(8)))
    whitening = linalg.inv(linalg.sqrtm(mean + 1.0 * np.eye(8)))
    coordinates = whitening @ ((1 - mean**2) / 2 * (z - z.mean(axis=0))) @ whitening
    for path, frame, own in zip(paths, frames, coordinates):
        frame[:] = np.where(np.eye(8), 1, np.tanh(own))
        frame.to_csv(path, sep="\t")
    assert found.tolist() == pytest.approx(whole().loc["edges"].tolist(), abs=2e-4)


def test_predictions_features_are_the_dense_logarithm_at_the_training_mean():
    rng = np.random.default_rng(0)
    matrices = np.array([np.corrcoef(rng.standard_normal((5, 20)) + rng.standard_normal(20)) for _ in range(6)])
    train, ridge = np.arange(6) < 4, 0.1 * np.eye(5)
    mean = matrices[train].mean(axis=0)
    whitening = linalg.inv(linalg.sqrtm(mean + ridge))
    expected = [edges(linalg.logm(whitening @ ((own + mean) / 2 + ridge) @ whitening)) for own in matrices]
    features = tangent_features(lambda train: np.array(list(map(edges, matrices))))
    np.testing.assert_allclose(features.learn(train), expected, atol=1e-6)
    assert not features.standardise
