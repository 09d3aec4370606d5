"""An atlas that is cut in three and joined again gives the whole, in a volume and on a surface."""

import nibabel as nib
import numpy as np
import pandas as pd
from helpers import Study, matrix, one, table

from bids_fc.inputs.atlases.label_tables import Label
from bids_fc.inputs.atlases.labels import joined_labels, joined_places, make_labels

CUTS = ((0, 2), (2, 5), (5, 8))


def assert_parts_give_the_whole(study, folder, ending, save):
    """``save`` takes a path, and what each of the eight labels and the background becomes."""
    whole = study.estimate("--confounds", "none")
    nodes, paths = table(one(study.out, "sub-*_nodeindices.tsv")), []
    for name, (start, stop) in zip("abc", CUTS):
        lookup = np.zeros(9, np.int16)
        lookup[start + 1 : stop + 1] = np.arange(stop - start) + 1
        # The later parts also claim the first region, which stays with the part that is named first.
        lookup[1] = 1
        own = nodes[start:stop].assign(index=lookup[start + 1 : stop + 1])[["index", "name", "network"]]
        own.to_csv(folder / f"{name}.tsv", sep="\t", index=False)
        paths.append(str(folder / f"{name}{ending}"))
        save(paths[-1], lookup, own.name)
    joined = Study(study.data, folder / "joined")
    printed = joined.run("--confounds", "none", "--atlas", "+".join(paths))
    pd.testing.assert_frame_equal(matrix(joined.out, before="*_atlas-a+b+c*"), whole)
    columns = ["index", "name", "network", "voxels"]
    pd.testing.assert_frame_equal(table(one(joined.out, "sub-*_nodeindices.tsv"))[columns], nodes[columns])
    assert "lie in several of the joined atlases" in " ".join(printed.split())


def test_three_volumes(study, tmp_path):
    image = nib.load(study.atlas)

    def save(path, lookup, names):
        nib.save(nib.Nifti1Image(lookup[np.asarray(image.dataobj)], image.affine), path)

    assert_parts_give_the_whole(study, tmp_path, ".nii", save)


def test_three_surfaces(tmp_path):
    study = Study.simulate(tmp_path, "--subjects", 1, "--sessions", 1, "--volumes", 60, "--input-type", "cifti")
    image = nib.load(study.file("*.dlabel.nii"))

    def save(path, lookup, names):
        labels = nib.cifti2.LabelAxis(["part"], [{key: (name, (0, 0, 0, 1)) for key, name in enumerate(names, 1)}])
        values = lookup[image.get_fdata().astype(int)].astype(np.float32)
        nib.Cifti2Image(values, (labels, image.header.get_axis(1))).to_filename(path)

    assert_parts_give_the_whole(study, tmp_path, ".dlabel.nii", save)


def test_indices_go_on_from_the_last_even_where_an_atlas_counts_from_zero():
    parts = [{0: "a", 4: "b"}, {0: "c", 2: "d"}, {3: "e"}]
    found = joined_labels([make_labels({key: Label(name, "N") for key, name in own.items()}, []) for own in parts])
    assert dict(zip(found.indices, found.names)) == {0: "a", 4: "b", 5: "c", 7: "d", 10: "e"}


def test_each_later_claim_on_a_voxel_is_counted():
    places, (note,) = joined_places(np.array([[1, 0, 0, 0, 0], [1, 1, 0, 0, 0], [0, 1, 1, 2, 0]]), [1, 1, 2])
    assert places.tolist() == [1, 2, 3, 4, 0] and note.startswith("2 voxels or vertices lie")
