import nibabel as nib
import numpy as np
import pytest
from helpers import app, matrix, one, table

SEEDS = "name\tx\ty\tz\tradius\nBack\t-21\t-81\t6\t9\nFront\t27\t39\t18\tn/a\n"


@pytest.fixture
def seeds(study):
    (study.data / "seeds.tsv").write_text(SEEDS)
    return study.data / "seeds.tsv"


def test_seeds_alone_are_the_means_of_their_spheres(study, seeds):
    options = "--seeds", seeds, "--estimators", "ca", "--confounds", "none", "--high-pass", 0, "--reports", "none"
    assert app(study.data, study.out, "participant", *options)[0] == 0
    image = nib.load(study.bold)
    places = nib.affines.apply_affine(image.affine, np.moveaxis(np.indices(image.shape[:3]), 0, -1))
    spheres = [np.linalg.norm(places - centre, axis=-1) <= mm for centre, mm in (((-21, -81, 6), 9), ((27, 39, 18), 5))]
    expected = np.corrcoef([image.get_fdata()[sphere].mean(axis=0) for sphere in spheres])
    np.testing.assert_allclose(matrix(study.out), expected, atol=1e-7)


def test_no_voxel_belongs_to_two_regions(study, seeds):
    study.run()
    before = table(one(study.out, "*nodeindices.tsv")).voxels
    seeds.write_text(SEEDS + "Near\t-21\t-75\t6\t6\n")
    printed = study.run("--seeds", seeds)
    after = table(one(study.out, "*atlas-SimulatedSeeds_nodeindices.tsv"))
    assert list(after.name[8:]) == ["Back", "Front", "Near"] and after.voxels.sum() == before.sum()
    assert "went to the nearest centre" in printed and "went to the seed alone" in printed


def test_a_seed_outside_the_brain_is_missing(study, seeds):
    seeds.write_text(SEEDS + "Air\t200\t0\t0\t5\n")
    assert study.estimate("--seeds", seeds).isna().all().tolist() == [False] * 10 + [True]


def test_a_seed_without_a_coordinate_is_refused(study, seeds):
    seeds.write_text(SEEDS + "Lost\t1\t\t3\t5\n")
    study.refused(65, "seeds.tsv, line 4", options=["--seeds", seeds])
