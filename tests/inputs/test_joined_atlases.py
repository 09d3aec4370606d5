"""Atlases joined by a plus, Subcortex, and the positions of region series."""

import nibabel as nib
import numpy as np
import pandas as pd
import pytest
from helpers import Study, matrix, one, table
from inputs.series_data import SERIES, dataset


def nodes(study):
    return table(one(study.out, "sub-*_nodeindices.tsv"), index_col="name")


def write_atlas(path, values, affine, names):
    nib.save(nib.Nifti1Image(values.astype(np.int16), affine), path)
    pd.DataFrame({"index": range(1, len(names) + 1), "name": names, "network": "N"}).to_csv(
        path.with_suffix(".tsv"), sep="\t", index=False
    )
    return path


def test_two_halves_of_an_atlas_give_the_whole_and_the_first_gets_shared_voxels(study, tmp_path):
    whole = study.estimate()
    sizes, image = nodes(study).voxels, nib.load(study.atlas)
    values = np.asarray(image.dataobj).astype(int)
    first = write_atlas(tmp_path / "a+b.nii", values * (values <= 4), image.affine, whole.index[:4])
    # The second's first region also claims the first atlas's last.
    second = write_atlas(
        tmp_path / "c.nii", np.where(values == 4, 1, (values - 4).clip(0)), image.affine, whole.index[4:]
    )
    pd.testing.assert_frame_equal(study.estimate("--atlas", f"{first}+{second}"), whole)
    assert f"{sizes.iloc[3]} voxels or vertices lie in several" in study.run("--atlas", f"{first}+{second}")
    assert nodes(study)["index"].tolist() == list(range(1, 9)) and list(study.out.rglob("*_atlas-ab+c_*"))


def test_subcortex_is_a_cifti_runs_own_structures(tmp_path):
    study = Study.simulate(tmp_path, "--subjects", 1, "--sessions", 1, "--volumes", 60, "--input-type", "cifti")
    path = study.file("*dtseries.nii")
    cortex = nib.load(path).header.get_axis(1)
    cortex = cortex[cortex.surface_mask]
    voxels = np.argwhere(np.ones((6, 3, 3)))
    for name, own in zip(("ThalamusLeft", "CerebellumRight"), np.split(voxels, 2)):
        cortex += nib.cifti2.BrainModelAxis(name, own, affine=np.diag([2, 2, 2, 1]), volume_shape=(6, 3, 3))
    values = np.random.default_rng(0).normal(100, 1, (60, len(cortex))).astype(np.float32)
    nib.Cifti2Image(values, (nib.cifti2.SeriesAxis(0, 2, 60), cortex)).to_filename(path)
    found = study.estimate("--atlas", "Schaefer100+Subcortex", "--confounds", "none", "--high-pass", 0)
    expected = np.corrcoef(values[:, -54:-27].mean(axis=1), values[:, -27:].mean(axis=1))[0, 1]
    assert len(found) == 102 and found.loc["L_thalamus", "R_cerebellum"] == pytest.approx(expected, abs=1e-4)
    assert nodes(study).network[-2:].tolist() == ["Subcortex", "Cerebellum"]


def test_an_atlas_that_does_not_fit_names_those_that_do_and_how_to_fetch_it(study):
    fitting = "Schaefer200, DesikanKilliany and Subcortex would fit"
    fetching = "api.get('MNI152NLin2009cAsym', atlas='Schaefer2018', desc='400Parcels7Networks'"
    study.refused(65, fitting, fetching, options=("--atlas", "Schaefer400+Subcortex"))
    study.refused(66, fitting, options=("--atlas", "Gordon"))


def test_region_series_are_placed_by_a_table_or_by_their_atlas(tmp_path):
    study = dataset(tmp_path, {"atlas-Own_timeseries.tsv": SERIES, "atlas-Own_timeseries.json": {"RepetitionTime": 2}})
    places = tmp_path / "places.tsv"
    places.write_text("name\tnetwork\tx\ty\tz\nB\tFront\t1\t2\t3\nB\tBack\t9\t9\t9\nD\tBack\t-4\t5\t6\n")
    study.run("--atlas", "Own", "--network-table", places)
    assert nodes(study).loc[["B", "D"], ["network", *"xyz"]].values.tolist() == [["Front", 1, 2, 3], ["Back", -4, 5, 6]]
    assert nodes(study).x[["A", "C"]].isna().all()

    values = np.arange(1, 5).reshape(4, 1, 1) * np.ones((1, 3, 3))
    study.run("--atlas", write_atlas(tmp_path / "own.nii", values, np.diag([10, 1, 1, 1]), list("DCBA")))
    assert nodes(study).x.to_dict() == {"A": 30, "B": 20, "C": 10, "D": 0} and set(nodes(study).network) == {"N"}
    np.testing.assert_allclose(matrix(study.out), SERIES.corr(), atol=1e-6)
