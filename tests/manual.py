"""The code blocks of the README and the manual."""

import re
import shutil

from helpers import ROOT, checked, manual_pages


def blocks_of(page):
    """The language and the code of each block that is meant to be run."""
    return re.findall(r"^```(sh|python)\n(.*?)^```", page.read_text(), re.MULTILINE | re.DOTALL)


def commands_of(page):
    script = "".join(code for language, code in blocks_of(page) if language == "sh")
    return script.replace("\\\n", " ").splitlines()


def is_example(page):
    """Whether the page simulates its own data."""
    return any(command.startswith("bids_fc-simulate") for command in commands_of(page))


def commands_with(*words):
    """The manual's commands that hold any of these words, in their order."""
    found = [command for page in manual_pages() for command in commands_of(page) if any(w in command for w in words)]
    assert found, words
    return found


def shell(command, **keywords):
    return checked("sh", "-ec", command, **keywords)


def fresh_copy(folder):
    """The repository without anything that has been installed or built."""
    return shutil.copytree(ROOT, folder, ignore=shutil.ignore_patterns(".git", ".venv", "demo", "build", "*.egg-info"))
