"""A table of runs gives what the same files give in a BIDS folder."""

import gzip
import os
import shutil
import sys

import nibabel as nib
import numpy as np
import pandas as pd
import pytest
from helpers import ROOT, Study, app, checked, contents, matrix, one, sidecar, table
from nipype.algorithms.confounds import FramewiseDisplacement
from scipy import io

from bids_fc import load_study
from bids_fc.inputs.timeline.confound_tables import read_confounds
from bids_fc.inputs.timeline.motion_filter import MOTION

QUICK = ("--nprocs", 1, "--reports", "none")
CLEANING = ("--confounds", "24p", "--fd-threshold", 0.6)


def listed(folder, *rows):
    pd.DataFrame(rows).to_csv(folder / "runs.csv", index=False)
    return folder / "runs.csv"


def run(runs, *options, code=0, level="participant"):
    found, printed = app(runs, runs.with_name("listed"), level, *QUICK, *options)
    assert found == code, printed
    return printed


def write_series(folder, *names):
    rng = np.random.default_rng(0)
    for name in names:
        (folder / name).parent.mkdir(exist_ok=True)
        np.savetxt(folder / name, rng.standard_normal((60, 4)) + rng.standard_normal((60, 1)))


def test_the_real_cohort_gives_the_same_tables_as_its_folder(shared, tmp_path):
    folder, download = shared / "data/cohort", tmp_path / "download"
    people = table(folder / "participants.tsv")[:8]
    download.mkdir()
    for label in people.participant_id:
        shutil.copy(one(folder / label, "*.tsv"), download / f"{label[4:]} rois.txt")
    paths = [f"download\\{label[4:]} rois.txt" for label in people.participant_id]
    saved = people.assign(Path=paths, task="rest", atlas="AAL").assign(**{"Repetition Time": 2.5})
    saved.to_csv(tmp_path / "runs.csv", sep=";", decimal=",", index=False, encoding="utf-16", lineterminator="\r\n")
    chosen, model = ("--participant-label", *people.participant_id), ("--model", "age", "--permutations", 99)
    for level, options in (("participant", chosen), ("group", (*chosen, *model))):
        assert app(folder, tmp_path / "out", level, *QUICK, *options)[0] == 0
        run(tmp_path / "runs.csv", *options, level=level)
    of_folder, of_table = (
        {
            name: content
            for name, content in contents(tmp_path / out).items()
            if name.endswith(".tsv") and "sourcedata" not in name
        }
        for out in ("out", "listed")
    )
    assert len(of_folder) > 80 and of_table == of_folder


@pytest.fixture(scope="module")
def from_folder(one_run, tmp_path_factory):
    return Study(one_run.data, tmp_path_factory.mktemp("folder")).estimate(*CLEANING)


def write_afni(path, image, view=2):
    """As AFNI's README.attributes describes: each volume has its own factor, and x and y point the other way."""
    values = image.get_fdata()
    factors = np.abs(values).max(axis=(0, 1, 2)) * np.linspace(1, 2, values.shape[3])
    to_dicom = np.diag([-1, -1, 1]) @ image.affine[:3]
    attributes = {
        "DATASET_RANK": [3, values.shape[3]],
        "DATASET_DIMENSIONS": list(values.shape[:3]),
        "SCENE_DATA": [view, 2, 0],
        "BRICK_TYPES": [3] * values.shape[3],
        "TAXIS_NUMS": [values.shape[3], 0, 77001],
        "TAXIS_FLOATS": [0.0, 2000.0],
        "DELTA": np.diag(to_dicom).tolist(),
        "IJK_TO_DICOM_REAL": to_dicom.ravel().tolist(),
        "BRICK_FLOAT_FACS": factors.tolist(),
    }
    blocks = [
        f"type = {'float' if isinstance(cells[0], float) else 'integer'}-attribute\nname = {name}\n"
        f"count = {len(cells)}\n{' '.join(map(str, cells))}"
        for name, cells in attributes.items()
    ]
    blocks.append("type = string-attribute\nname = BYTEORDER_STRING\ncount = 10\n'LSB_FIRST~")
    path.write_text("\n" + "\n\n".join(blocks) + "\n")
    path.with_suffix(".BRIK.gz").write_bytes(gzip.compress((values / factors).astype("<f4").tobytes("F"), 1))


def as_tool_writes(study, folder, tool):
    image, motion = nib.load(study.bold), table(study.confounds)[list(MOTION)].to_numpy()
    names = {
        "SPM": ("swrrest-1.nii", "rp_rest-1.txt"),
        "SPM pair": ("swrrest.img", "rp_rest.txt"),
        "FSL": ("filtered_func_data.nii.gz", "prefiltered_func_data_mcf.par"),
        "AFNI": ("pb04.s01.r01.scale+tlrc.HEAD", "dfile_rall.1D"),
    }[tool]
    if tool == "AFNI":
        write_afni(folder / names[0], image)
        motion = np.column_stack([np.rad2deg(motion[:, [5, 3, 4]]), motion[:, [2, 0, 1]]])
    else:
        nib.save(image, folder / names[0])
    np.savetxt(folder / names[1], motion[:, [3, 4, 5, 0, 1, 2]] if tool == "FSL" else motion, fmt="%16.7e")
    row = {"participant_id": "01", "path": names[0], "confounds": names[1], "repetition_time": 2}
    return row | {"mask": study.file("*_desc-brain_mask.nii.gz")}


@pytest.mark.parametrize("tool", ["SPM", "SPM pair", "FSL", "AFNI"])
def test_another_tools_volume_and_motion(one_run, from_folder, tmp_path, tool):
    row = as_tool_writes(one_run, tmp_path, tool)
    # Another subject's files must not be inherited.
    (tmp_path / "s02_bold.json").write_text('{"RepetitionTime": 3}')
    (tmp_path / "s02_events.tsv").write_text("onset\tduration\n1\t1\n9\t1\n")
    runs, atlas = listed(tmp_path, row), ("--atlas", one_run.data / "atlas", "--estimators", "ca")
    assert "--confounds 24p" in run(runs, *atlas, code=65)
    printed = run(runs, *atlas, *CLEANING)
    assert f"taken as {tool.split()[0]}'s" in printed and "taken to be the atlas's" in printed
    assert not any(word in printed for word in ("sidecar", "events", "disagrees", "no brain mask"))
    np.testing.assert_allclose(matrix(tmp_path / "listed"), from_folder, atol=1e-4)
    assert "runs.csv" not in run(runs, level="group")
    needed = run(runs, *atlas, "--list-files").split("\n")
    assert str(row["mask"]) in needed and len(list(filter(None, needed))) == 3 + (tool in ("SPM pair", "AFNI"))

    with_nipype = FramewiseDisplacement(in_file=tmp_path / row["confounds"], parameter_source=tool.split()[0])
    with_nipype.inputs.out_file = str(tmp_path / "fd.txt")
    with_nipype.run(cwd=str(tmp_path))
    found = read_confounds(tmp_path / row["confounds"]).table.numbers("framewise_displacement")
    np.testing.assert_allclose(found[1:], np.loadtxt(tmp_path / "fd.txt", skiprows=1), atol=1e-9)


def test_a_volume_is_never_taken_into_a_template_against_the_evidence(one_run, from_folder, tmp_path):
    row, options = (
        as_tool_writes(one_run, tmp_path, "AFNI"),
        ("--atlas", one_run.data / "atlas", "--estimators", "ca", *CLEANING),
    )
    write_afni(tmp_path / row["path"], nib.load(one_run.bold), view=0)
    for space in ("", "T1w"):
        assert "table's column space" in run(listed(tmp_path, row | {"space": space}), *options, code=65)
    assert "taken to be the atlas's" in run(listed(tmp_path, row | {"space": "MNI"}), *options)
    shutil.rmtree(tmp_path / "listed")
    space = one_run.bold.name.split("space-")[1].split("_")[0]
    printed = run(listed(tmp_path, row | {"space": space, "atlas": one_run.data / "atlas"}), *options[2:])
    assert "taken to be" not in printed and one(tmp_path / "listed", f"sub-01_space-{space}_*_meas-ca_stat-se_*.tsv")


def test_motion_that_is_not_what_its_name_says(tmp_path):
    write_series(tmp_path, "a.txt")
    np.savetxt(tmp_path / "rp_a.txt", np.random.default_rng(1).normal(0, 0.4, (60, 6)))
    shutil.copy(tmp_path / "rp_a.txt", tmp_path / "nuisance.txt")
    row = {"participant_id": "a", "path": "a.txt", "repetition_time": 2}
    assert "the head turns by" in run(listed(tmp_path, row | {"confounds": "rp_a.txt"}), *CLEANING, code=65)
    runs = listed(tmp_path, row | {"confounds": "nuisance.txt"})
    assert "--confounds '*'" in run(runs, *CLEANING, code=65)
    run(runs, "--confounds", "*")
    design = np.column_stack([np.ones(60), np.loadtxt(tmp_path / "nuisance.txt")])
    series = np.loadtxt(tmp_path / "a.txt")
    expected = np.corrcoef((series - design @ np.linalg.lstsq(design, series)[0]).T)
    np.testing.assert_allclose(matrix(tmp_path / "listed"), expected, atol=1e-6)


@pytest.mark.parametrize("kind", ["volume", "cifti", "gifti"])
def test_files_with_bids_names_keep_what_lies_beside_them(tmp_path, kind):
    study = Study.simulate(tmp_path, "--subjects", 1, "--sessions", 1, "--volumes", 80, "--task", "--input-type", kind)
    options = ("--atlas", study.data / "atlas", "--estimators", "ca", "--task-regression", "hrf")
    expected = study.estimate(*options)
    path = sorted(study.data.glob("sub-01/func/*_bold.*i[i.]*"))[0]
    assert "shifted" not in run(listed(tmp_path, {"participant_id": "siteA01", "path": path}), *options)
    np.testing.assert_array_equal(matrix(tmp_path / "listed"), expected)
    names = [one(out, "*meas-ca_stat-se_relmat.tsv").name for out in (study.out, tmp_path / "listed")]
    assert names[0].replace("sub-01", "sub-siteA01") == names[1]
    assert "runs.csv" not in run(tmp_path / "runs.csv", level="group")
    assert "shifted" in run(listed(tmp_path, {"participant_id": "02", "path": path}), *options, "--dry-run")

    for source in study.data.glob("sub-01/func/*_bold.*i[i.]*"):
        hemisphere = "lh." * ("hemi-L" in source.name) + "rh." * ("hemi-R" in source.name)
        shutil.copy(source, tmp_path / f"{hemisphere}blocks.{source.name.partition('.')[2]}")
    shutil.copy(study.file("*_events.tsv"), tmp_path / "onsets.txt")
    shutil.rmtree(tmp_path / "listed")
    row = {"participant_id": 1, "path": sorted(tmp_path.glob("*blocks.*"))[0], "repetition_time": 2}
    row |= {"events": "onsets.txt", "confounds": study.confounds, "space": path.name.split("space-")[1].split("_")[0]}
    run(listed(tmp_path, row), *options)
    np.testing.assert_allclose(matrix(tmp_path / "listed"), expected, atol=1e-6)


def test_series_as_arrays(tmp_path):
    rng = np.random.default_rng(0)
    series = np.cumsum(rng.standard_normal((80, 5)), axis=0) % 7 + rng.normal(500, 90, 5)
    np.save(tmp_path / "a.npy", np.asfortranarray(series))
    np.save(tmp_path / "b.npy", series.T[None])
    io.savemat(tmp_path / "c.mat", {"ROISignals": series, "TR": 2.0, "name": "rest"})
    rows = [{"participant_id": name[0], "path": name, "repetition_time": 2} for name in ("a.npy", "b.npy", "c.mat")]
    printed = run(listed(tmp_path, *rows))
    assert "80 rows were taken as volumes" in printed and "was transposed" in printed
    np.testing.assert_allclose(load_study(tmp_path / "listed").matrices, [np.corrcoef(series.T)] * 3, atol=1e-6)


@pytest.mark.parametrize(
    ("name", "write", "words"),
    [
        ("a.npy", lambda path: np.save(path, np.zeros((3, 40, 5))), "shape (3, 40, 5)"),
        ("a.npy", lambda path: np.save(path, np.zeros((40, 5), dtype=complex)), "not real numbers"),
        ("a.npy", lambda path: np.save(path, np.zeros((40, 5), dtype=object)), "no array of numbers"),
        ("a.npy", lambda path: np.save(path, np.zeros((2, 10_001))), "past the limits"),
        ("a.mat", lambda path: path.write_text("text"), "no array of numbers"),
        ("a.mat", lambda path: path.write_bytes(b"MATLAB 7.3".ljust(124) + b"\0\2IM"), "-v7"),
        ("a.mat", lambda path: io.savemat(path, {"ts": np.ones((40, 5)), "fc": np.eye(5)}), "fc (5 × 5 double)"),
    ],
)
def test_arrays_that_are_no_series(tmp_path, name, write, words):
    write(tmp_path / name)
    assert words in run(listed(tmp_path, {"participant_id": 1, "path": name, "repetition_time": 2}), code=65)


def test_all_faults_are_named_together_with_their_lines(tmp_path):
    write_series(tmp_path, *(f"{letter}.txt" for letter in "abcdefg"))
    lines = {
        "01,a.txt,1,2": None,
        "01,b.txt,01,2": "repeats the run of sub-01 in line 2",
        "NYU_02,c.txt,1,2": "participant_id 'NYU_02' is no BIDS label",
        "03,gone.txt,1,2": f"no file {tmp_path / 'gone.txt'}",
        "04,./a.txt,1,2": "path is also that of line 2",
        "1,d.txt,2,2": "'1' may be '01' in line 2",
        "05,e.txt,first,2": "run 'first' is no whole number",
        "06,f.txt,1,2000": "repetition_time '2000'",
        ",g.txt,1,2": "participant_id is empty",
        "07,,1,2": "path is empty",
        "08,scan.dcm,1,2": "'scan.dcm' is not a kind of file",
    }
    (tmp_path / "runs.csv").write_text("\n".join(["participant_id,path,run,repetition_time", *lines]))
    printed = run(tmp_path / "runs.csv", code=65).split("\n")
    assert "has 10 faults" in printed[0] and not (tmp_path / "listed").exists()
    for line, (said, words) in enumerate(zip(printed[1:], list(lines.values())[1:]), start=3):
        assert said.startswith(f"  line {line}: ") and words in said


def test_only_the_chosen_subjects_files_must_be_there(tmp_path):
    write_series(tmp_path, "a.txt")
    rows = [{"participant_id": f"sub-{name}", "path": f"{name}.txt", "repetition_time": 2} for name in "ab"]
    runs = listed(tmp_path, *rows)
    assert "line 3" in run(runs, code=66)
    assert run(runs, "--participant-label", "a", "--list-files") == f"{tmp_path / 'a.txt'}\n"
    assert "The rows have sub: a, b" in run(runs, "--participant-label", "c", code=18)
    assert "needs a column 'path'" in run(listed(tmp_path, {"participant_id": "a", "file": "a.txt"}), code=65)


def test_covariates_may_differ_between_sessions_and_runs(tmp_path):
    rows = [
        {"participant_id": subject, "session": session, "run": 1.0 + run, "path": f"{subject}{session}{run}.txt"}
        for subject in "abc"
        for session in ("pre", "post")
        for run in (0, 1)
    ]
    write_series(tmp_path, *(row["path"] for row in rows))
    rows = [
        row | {"mean_fd": number / 10, "dose": number // 2, "repetition_time": 2} for number, row in enumerate(rows)
    ]
    (tmp_path / "participants.tsv").write_text("participant_id\tsex\tdose\na\tF\t9\nb\tM\t9\nc\tF\t9\n")
    runs = listed(tmp_path, *rows)
    run(runs)
    loaded = load_study(tmp_path / "listed").table.sort_values("mean_fd")
    assert (loaded.participant_id + loaded.session + loaded.run).tolist()[:3] == [
        "sub-apre1",
        "sub-apre2",
        "sub-apost1",
    ]
    assert loaded.dose.tolist() == [number // 2 for number in range(12)] and "".join(loaded.sex) == "FFFFMMMMFFFF"
    assert "path" not in loaded
    printed = run(runs, "--max-mean-fd", 1.05, "--where", "dose < 8", level="group")
    assert "Excluded 1 run: sub-c_ses-post_run-2" in printed and "and the second was taken" in printed
    printed = run(listed(tmp_path, *rows[:-1]), level="group")
    assert "outputs of 1 run, which were left out: sub-c_ses-post_run-2" in printed and "11 runs" in printed
    with pytest.warns(UserWarning, match="no row for some outputs of sub-c"):
        load_study(tmp_path / "listed")


def three_rows(folder, **columns):
    write_series(folder, *(f"{number}/rest.txt" for number in range(3)))
    return [{"participant_id": f"00{n}", "path": f"{n}/rest.txt", "repetition_time": 2, **columns} for n in range(3)]


@pytest.mark.parametrize("added", [{"session": "1"}, {"run": 0}, {"task": "rest"}])
def test_outputs_from_an_earlier_form_of_the_table_are_not_counted_again(tmp_path, added):
    rows = three_rows(tmp_path)
    run(listed(tmp_path, *rows))
    runs = listed(tmp_path, *(row | added for row in rows))
    assert "none of its rows has outputs" in run(runs, level="group", code=18)
    run(runs)
    assert "outputs of 3 runs, which were left out" in run(runs, level="group")
    assert len(table(one(tmp_path / "listed/group", "*_runs.tsv"))) == 3


def test_outputs_are_found_after_a_spreadsheet_has_dropped_zeros_and_when_runs_are_combined(tmp_path):
    rows = three_rows(tmp_path, run=1)
    write_series(tmp_path, "again.txt")
    rows.append(rows[1] | {"run": 2, "path": "again.txt"})
    run(listed(tmp_path, *rows), "--combine-runs", "--repetition-time", 3)
    saved_again = [row | {"participant_id": int(row["participant_id"])} for row in rows]
    printed = run(listed(tmp_path, *saved_again), level="group")
    assert "3 subjects, 3 runs" in printed and "runs.csv" not in printed


@pytest.mark.parametrize("change", [{"path": "0/other.txt"}, {"path": "3/rest.txt"}, {"repetition_time": 3}])
def test_the_group_level_tells_of_a_row_that_changed_after_its_outputs(tmp_path, change):
    rows = three_rows(tmp_path)
    run(listed(tmp_path, *rows))
    assert "has changed" not in run(tmp_path / "runs.csv", level="group")
    printed = run(listed(tmp_path, rows[0] | change, *rows[1:]), level="group")
    assert f"outputs were made: {next(iter(change))} in line 2." in printed


def test_series_with_other_columns_are_named(tmp_path):
    rows = three_rows(tmp_path)
    for row, names in zip(rows, ("abcd", "abcd", "abce")):
        np.savetxt(tmp_path / row["path"], np.loadtxt(tmp_path / row["path"]), header=" ".join(names), comments="")
    run(listed(tmp_path, *rows))
    assert "only one of them has d, e" in run(tmp_path / "runs.csv", level="group", code=65)
    series = np.loadtxt(tmp_path / rows[2]["path"], skiprows=1) * [1, 1, 1, 0]
    np.savetxt(tmp_path / rows[2]["path"], series, header="a b c d", comments="")
    run(tmp_path / "runs.csv", "--overwrite")
    run(tmp_path / "runs.csv", level="group")
    assert matrix(tmp_path / "listed/group", stat="n").iloc[0, 1:].tolist() == [3, 3, 2]


def test_a_column_that_rivals_the_runs_own_motion_is_told_of(tmp_path):
    motion = np.random.default_rng(1).normal(0, 0.001, (60, 6))
    np.savetxt(tmp_path / "rp_a.txt", motion)
    own = np.mean(np.abs(np.diff(motion, axis=0)) @ [1, 1, 1, 50, 50, 50])
    rows = three_rows(tmp_path, confounds="rp_a.txt", mean_fd=round(own, 2))
    run(listed(tmp_path, *rows), "--confounds", "motion")
    printed = run(tmp_path / "runs.csv", level="group")
    assert "Your column mean_fd" not in printed and "has changed" not in printed
    assert "by up to 0.3 mm" in run(listed(tmp_path, rows[0] | {"mean_fd": own + 0.3}, *rows[1:]), level="group")


def test_afnis_other_files_of_motion(tmp_path):
    motion = np.random.default_rng(1).normal(0, 0.3, (60, 6))
    np.savetxt(tmp_path / "plain.1D", motion)
    np.savetxt(tmp_path / "headed.txt", motion, header="roll pitch yaw dS dL dP")
    np.savetxt(tmp_path / "dfile.1D", np.column_stack([np.arange(60), motion, motion[:, :2] + 9]), fmt="%.17g")
    np.savetxt(tmp_path / "nine.1D", np.column_stack([motion, motion[:, :3]]))
    plain, headed, dfile, nine = (
        read_confounds(tmp_path / name) for name in ("plain.1D", "headed.txt", "dfile.1D", "nine.1D")
    )
    assert plain.table.rows == headed.table.rows == dfile.table.rows
    assert "9 columns and no header" in nine.remedy


@pytest.mark.parametrize("change", ["repetition_time", "path", "content"])
def test_a_changed_row_or_file_outdates_other_estimators_too(tmp_path, change):
    write_series(tmp_path, "elsewhere/a.txt", "elsewhere/b.txt")
    (tmp_path / "study").mkdir()
    row = {"participant_id": "a", "path": tmp_path / "elsewhere/a.txt", "repetition_time": 2}
    runs = listed(tmp_path / "study", row)
    run(runs, "--estimators", "ca", "partial")
    assert sidecar(runs.parent, "meas-ca_stat-estimate_relmat")["Sources"] == [row["path"].as_uri()]
    assert "outdated" not in run(runs, "--estimators", "ca")
    if change == "content":
        shutil.copy(tmp_path / "elsewhere/b.txt", row["path"])
    listed(
        runs.parent,
        row | {"repetition_time": {change: 3}, "path": {change: tmp_path / "elsewhere/b.txt"}}.get(change, {}),
    )
    assert "removed as outdated" in run(runs, "--estimators", "ca")
    assert not list(runs.parent.rglob("*meas-partial*"))


def test_the_message_for_a_folder_of_other_files_holds_a_table_that_works(tmp_path):
    write_series(tmp_path, "rois/NYU_01.1D", "rois/NYU_02.1D")
    (tmp_path / "phenotypes.csv").write_text("id,age\n" * 900)
    code, printed = app(tmp_path, tmp_path / "out", "participant")
    (tmp_path / "runs.csv").write_text(printed.partition("like this:\n")[2])
    assert code == 16 and "Written: 2 estimates" in run(tmp_path / "runs.csv")


def test_the_job_array_takes_its_subjects_from_the_table(tmp_path):
    write_series(tmp_path, "a.txt", "b.txt", "c.txt")
    text = "path;participant_id;run;repetition_time\na.txt;sub-x1;1;2\nb.txt;x1;2;2\nc.txt;07;1;2\n"
    (tmp_path / "runs.csv").write_text(text, encoding="utf-16")
    (tmp_path / "sbatch").write_text(f'#!/bin/bash\ncat >/dev/null\n(IFS="|"; echo "$*") >>{tmp_path}/calls\necho 1\n')
    (tmp_path / "sbatch").chmod(0o755)
    own = {"PATH": f"{tmp_path}:{os.environ['PATH']}", "BIDS_FC": f"{sys.executable} -m bids_fc", "ARRAY_SIZE": "9"}
    checked(ROOT / "workflows/slurm-array.sh", tmp_path / "runs.csv", tmp_path / "out", "-q", env=os.environ | own)
    assert "|/dev/stdin|sub-x1 sub-07|" in (tmp_path / "calls").read_text()
