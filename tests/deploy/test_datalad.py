import os
import shutil

from helpers import ROOT, assert_same_numbers, checked


def test_one_subject_is_fetched_run_and_dropped(local, tmp_path):
    (tmp_path / ".gitconfig").write_text("[user]\nname = Test\nemail = test@example.invalid\n")
    environment = os.environ | {"HOME": str(tmp_path)}
    origin, clone = shutil.copytree(local.data, tmp_path / "origin"), tmp_path / "clone"
    checked("datalad", "create", "--force", origin, env=environment)
    checked("datalad", "save", "--dataset", origin, env=environment)
    checked("datalad", "clone", origin, clone, env=environment)
    printed = checked(
        ROOT / "workflows/datalad-subject.sh",
        clone,
        tmp_path / "out",
        "01",
        "--atlas",
        clone / "atlas",
        env=environment,
    )
    assert_same_numbers(tmp_path / "out/sub-01", local.out / "sub-01")
    assert printed.count("get(ok): sub-01") == 4 and "sub-02" not in printed
    assert not any(path.exists() for path in clone.glob("sub-*/func/*"))
