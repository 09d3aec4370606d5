import numpy as np
import pytest
from helpers import Study, contents

from bids_fc.simulate import cli
from bids_fc.simulate.population import SevenNetworks
from bids_fc.simulate.spaces import Brain


def test_a_seed_gives_the_same_files(tmp_path):
    options = "--subjects", 1, "--volumes", 60, "--input-type", "timeseries"
    first, again, other = (
        Study.simulate(tmp_path / name, *options, "--seed", seed) for name, seed in zip("abc", (1, 1, 2))
    )
    assert contents(first.data) == contents(again.data) != contents(other.data)


def test_patients_differ_only_at_the_default_network():
    brain = Brain()
    population = SevenNetworks(brain.networks, np.array([len(voxels) for voxels in brain.voxels]))
    control, patient = (population.of_group(group) for group in ("control", "patient"))
    others = population.networks != "Default"
    assert np.linalg.eigvalsh(patient)[0] > 0 and (control == patient)[np.ix_(others, others)].all()
    assert patient[~others][0, ~others][1] == pytest.approx(0.49 * control[~others][0, ~others][1])


def test_a_folder_that_is_not_empty_is_left_alone(tmp_path):
    (tmp_path / "mine.txt").write_text("kept")
    assert cli.main([str(tmp_path)]) == 64 and contents(tmp_path) == {"mine.txt": b"kept"}
