"""Headers that could put an image in the wrong place."""

import gzip

import nibabel as nib
import numpy as np
from helpers import one


def set_transforms(path, sform, qform):
    image = nib.load(path)
    changed = nib.Nifti1Image(np.asarray(image.dataobj), None, image.header)
    changed.header.set_sform(sform, code=0 if sform is None else 1)
    changed.header.set_qform(qform, code=0 if qform is None else 1)
    nib.save(changed, path)


def test_the_sform_wins_over_a_mirrored_qform_with_a_warning(study):
    expected, affine = study.estimate(), nib.load(study.bold).affine
    set_transforms(study.bold, sform=affine, qform=np.diag([-1, 1, 1, 1]) @ affine)
    assert "differ by up to 150.0 mm, and mirror each other" in study.run()
    assert study.estimate().equals(expected)


def test_an_image_without_a_transform_is_refused(study):
    set_transforms(study.atlas, sform=None, qform=None)
    study.refused(65, study.atlas.name, "neither an sform nor a qform")


def test_images_on_one_grid_may_all_lack_a_transform(study):
    expected = study.estimate()
    for path in (study.atlas, study.bold, study.file("*mask.nii.gz")):
        set_transforms(path, sform=None, qform=None)
    np.testing.assert_allclose(study.estimate(), expected, atol=1e-8)


def test_a_data_offset_of_zero_does_not_read_the_header_as_voxels(study):
    expected, content = study.estimate(), gzip.decompress(study.bold.read_bytes())
    study.bold.write_bytes(gzip.compress(content[:108] + bytes(4) + content[112:], compresslevel=1))
    assert study.estimate().equals(expected)


def test_hidden_files_in_an_atlas_folder_are_ignored(study):
    expected, atlas = study.estimate(), study.atlas
    for path in (atlas, one(atlas.parent, "*.tsv")):
        path.with_name(f"._{path.name}").write_bytes(b"\0\5\26\7")
    assert study.estimate().equals(expected)


def test_an_alias_names_its_template(study):
    atlas = study.atlas.rename(study.data / "Mine_order_FSLMNI152_2mm.nii.gz")
    study.refused(65, "is in MNI152NLin6Asym", options=["--atlas", atlas])
