import html
import re

from helpers import app, edit_json, one


def text_of(path):
    without_code = re.sub(r"<(script|style).*?</\1>", "", path.read_text(), flags=re.DOTALL)
    return " ".join(html.unescape(re.sub(r"<[^>]*>", " ", without_code)).split())


def test_a_subjects_page_opens_with_verdicts_guesses_and_failures(study):
    study.copy_run("task-rest", "task-bad")
    study.file("*task-bad*bold.nii.gz").write_bytes(b"nothing")
    study.file("*task-rest*mask.nii.gz").unlink()
    app(*study.arguments("--reports", "all", "--fd-threshold", 0.6))
    opening, rest = text_of(study.out / "sub-01.html").split("This advice follows")
    assert all(words in opening for words in ("Check", "under the usual four minutes", "no brain mask", "No result"))
    assert "framewise displacement over 0.6 mm were censored" in rest


def test_the_group_page_opens_with_the_result_and_goes_from_coarse_to_fine(cohort):
    edit_json(one(cohort.out / "sub-02/ses-1", "*timeseries.json"), FramewiseDisplacement=[0.9] * 150)
    cohort.group("--model", "group", "--max-mean-fd", 0.5, "--reports", "group")
    text = text_of(cohort.out / "group.html")
    expected = (
        "The effect of group",
        "the whole connectome shows an effect of group",
        "sub-02 session 1: mean FD of 0.9 mm",
        "group control group patient subjects 10 5 5",
        "within Anterior (lower",
        "component is significant",
        "Of 28 edges, family-wise correction leaves",
        "were excluded (1 of 20)",
    )
    assert [words for words in expected if words not in text] == []
    positions = [text.index(words) for words in expected]
    assert positions == sorted(positions)


def test_a_page_of_400_regions_is_small(shared, tmp_path):
    atlas = shared / "data/atlases/Schaefer2018_400Parcels_7Networks_order_FSLMNI152_2mm.nii.gz"
    options = "--confounds", "none", "--estimators", "ca", "--atlas", atlas
    assert app(shared / "data/rest", tmp_path, "participant", *options)[0] == 0
    assert (tmp_path / "sub-01.html").stat().st_size < 5e6
