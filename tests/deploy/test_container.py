"""The project's Dockerfile, built with Podman on a base image that is made here, without a registry."""

import json
import os
import re
import shutil
import subprocess
import sys

import pytest
from helpers import ROOT, assert_same_numbers, checked

pytestmark = pytest.mark.timeout(1200)


@pytest.fixture(scope="module")
def podman(tmp_path_factory):
    folder = tmp_path_factory.mktemp("image")
    podman = ["podman", "--runtime", "runc", "--root", folder / "storage"]
    sources = checked("apt-get", "indextargets", "--no-release-info", "--format", "$(REPO_URI) $(RELEASE)").splitlines()
    mirror = next(line.split()[0] for line in sources if line.endswith(" bookworm"))
    checked("debootstrap", "--variant=minbase", "--include=python3,python3-venv", "bookworm", folder / "root", mirror)
    checked("tar", "-C", folder / "root", "-cf", folder / "root.tar", ".")
    checked(
        *podman, "import", "--change", "ENV PATH=/usr/sbin:/usr/bin:/sbin:/bin", folder / "root.tar", "localhost/base"
    )
    context = shutil.copytree(ROOT, folder / "context", ignore=shutil.ignore_patterns(".git", ".venv", "demo", "build"))
    checked(
        sys.executable,
        "-m",
        "pip",
        "wheel",
        "-w",
        context / "wheels",
        "-r",
        ROOT / "requirements.lock",
        "setuptools",
        "wheel",
    )
    offline = "--pull=never", "--network=none", "--build-arg", "BASE_IMAGE=localhost/base"
    checked(*podman, "build", *offline, "--tag", "localhost/bids_fc", context)
    yield podman
    subprocess.run([*map(str, podman), "rmi", "--all", "--force"], capture_output=True)
    shutil.rmtree(folder, ignore_errors=True)


def test_both_levels_as_any_user_with_no_home_network_or_writable_root(podman, local, tmp_path):
    tmp_path.chmod(0o777)
    confined = "--rm", "--pull=never", "--network=none", "--read-only", "--read-only-tmpfs=false", "--user", "1234:1234"
    limits = "--ulimit", "nofile=4096:4096", "--ulimit", "nproc=4096:4096"
    bare = (
        "--unsetenv-all",
        "--env",
        "HOME=/nonexistent",
        "--volume",
        f"{local.data}:/data:ro",
        "--volume",
        f"{tmp_path}:/out",
    )
    # A host may pin OpenBLAS to other kernels than the processor's own, and those round differently.
    same_blas = [f"--env={name}={value}" for name, value in os.environ.items() if name.startswith("OPENBLAS_")]
    run = *podman, "run", *confined, *limits, *bare, *same_blas, "localhost/bids_fc", "/data", "/out"
    checked(*run, "participant", "--atlas", "/data/atlas", "--nprocs", 2)
    checked(*run, "group")
    assert_same_numbers(tmp_path, local.out)
    assert (tmp_path / "group.html").stat().st_uid == 1234


def test_the_definition_file_gives_the_images_environment(podman):
    config = json.loads(checked(*podman, "image", "inspect", "localhost/bids_fc"))[0]["Config"]
    assert config["User"] == "1000" and config["Labels"]["org.opencontainers.image.title"] == "bids_fc"
    head, *parts = re.split(r"^%(\w+)\n", (ROOT / "singularity/bids_fc.def").read_text(), flags=re.MULTILINE)
    sections, dockerfile = dict(zip(parts[::2], parts[1::2])), (ROOT / "Dockerfile").read_text()
    assert f"BASE_IMAGE={head.split()[-1]}\n" in dockerfile
    assert f"ENV {sections['environment'].strip().removeprefix('export ')}\n" in dockerfile
    assert all("sh singularity/install.sh /opt/bids_fc " in text for text in (sections["post"], dockerfile))
    assert sections["runscript"].split()[1:2] == config["Entrypoint"]
    copied = {line.split()[0] for line in sections["files"].strip().splitlines()}
    assert copied | {"wheels"} == set(re.findall(r"^!(.*)", (ROOT / ".dockerignore").read_text(), re.MULTILINE))
    assert dict(line.split() for line in sections["labels"].strip().splitlines()).items() <= config["Labels"].items()


def test_hadolint_and_boutiques_accept_our_files():
    assert checked("hadolint", ROOT / "Dockerfile") == ""
    assert "OK" in checked("bosh", "validate", ROOT / "boutiques.json")
