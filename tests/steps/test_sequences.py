"""Random sequences of commands and of edits to the inputs, against fresh folders.

Whatever came before, each file and each sentence of the page must be what one of the commands gives in a fresh folder
today, and a command must not take away another analysis's result unless something has changed. The variable
BIDS_FC_SEQUENCES sets how many sequences are drawn.
"""

import html
import os
import random
import re
import shutil

import numpy as np
import pandas as pd
import pytest
from helpers import app, contents, table

from bids_fc.drawing.canvas import Drawing

SUBJECTS = [f"{number:02}" for number in range(23)]
EDITED = SUBJECTS[:3]
# What is asked, by a pattern for the files that answer it.
QUESTIONS = {
    r"Toy_(contrast-\w+_)?meas-\w+_(stat-beta_relmat|model)\.": [["--model", "age"], ["--model", "dx + age"]],
    r"_model-a_": [["--model", name, "--model-label", "a"] for name in ("age", "dx")],
    r"prediction|_target-": [["--predict", "age"], ["--predict", "dx", "--adjust", "age"]],
    r"shrunk|shrinkage": [["--shrink"]],
    r"_densit": [["--densities", "0.4"], ["--densities", "0.3", "0.6"]],
    r"_meanabsolute": [["--group-by", "dx"]],
}
SELECTIONS = [
    ["--where", "age > 22"],
    ["--min-seconds", "150"],
    ["--estimators", "ca"],
    ["--network-table", "NETWORKS"],
]
PARTICIPANT_OPTIONS = [
    [],
    ["--outputs", "compact", "--participant-label", *EDITED],
    ["--estimators", "ca", "partial", "--participant-label", *EDITED],
    ["--conditions", "left", "right", "--participant-label", *EDITED],
    ["--reports", "all", "--participant-label", *EDITED],
    ["--density", "0.5", "--participant-label", *EDITED],
]
# These tell of the folder's history, and not of a result.
HISTORY = r"This model used |The results of .* have been removed|Run the group level again"


class Folder:
    """A study, and all commands that have been run on it."""

    def __init__(self, root, seed):
        self.root, self.data, self.out = root, root / "data", root / "out"
        self.draw, self.rng = random.Random(seed), np.random.default_rng(seed)
        self.commands, self.cleaning, self.selection = [], [], []
        self.has_changed = False

    def write_run(self, subject, volumes=120):
        path = self.data / f"sub-{subject}/func/sub-{subject}_task-x_atlas-Toy_timeseries.tsv"
        path.parent.mkdir(parents=True, exist_ok=True)
        series = self.rng.standard_normal((volumes, 5)) + self.rng.standard_normal((volumes, 1))
        pd.DataFrame(series, columns=list("ABCDE")).to_csv(path, sep="\t", index=False)

    def write_events(self, subject, second="right"):
        events = pd.DataFrame({"onset": [0, 60, 120, 180], "duration": 56, "trial_type": ["left", second] * 2})
        events.to_csv(self.data / f"sub-{subject}/func/sub-{subject}_task-x_events.tsv", sep="\t", index=False)

    def write_networks(self):
        networks = self.draw.sample("XXYYY", 5)
        (self.root / "networks.tsv").write_text("name\tnetwork\n" + "".join(map("{}\t{}\n".format, "ABCDE", networks)))

    def run(self, command, out):
        words = [self.root / "networks.tsv" if word == "NETWORKS" else word for word in command]
        extra = ["--permutations", 99] if command[0] == "group" else ["--repetition-time", 2]
        return app(self.data, out, words[0], "--nprocs", 1, "--reports", "none", *extra, *words[1:])

    def command(self, *words, replaces=()):
        before = set(contents(self.out))
        code, printed = self.run(words, self.out)
        self.commands.append(words)
        lost = {
            name for name in before - set(contents(self.out)) if "/records/" not in name and "/figures/" not in name
        }
        for pattern in QUESTIONS:
            if lost_answers := [name for name in lost if re.search(pattern, name)]:
                assert self.has_changed or pattern in replaces, (self.commands, lost_answers)
                assert pattern in replaces or re.search("Removed as outdated|replaces the earlier", printed), printed
        return code

    def participant(self):
        options = self.draw.choice(PARTICIPANT_OPTIONS)
        self.has_changed |= bool({"--estimators", "--density"} & {*options, *sum(self.commands, ())})
        self.command("participant", *self.cleaning, *options)

    def group(self):
        asked = self.draw.sample(sorted(QUESTIONS), self.draw.choice([0, 1, 1, 1, 2]))
        if len(asked) == 2 and all("model" in pattern for pattern in asked):
            asked.pop()
        options = [word for pattern in asked for word in self.draw.choice(QUESTIONS[pattern])]
        if self.draw.random() < 0.25:
            self.selection, self.has_changed = self.draw.choice([[], *SELECTIONS]), True
        # Groups come with a model.
        replaces = [*asked, *(pattern for pattern in QUESTIONS if "model" in pattern and "--group-by" in options)]
        page = self.draw.choice(["group", "none"])
        code = self.command("group", *options, *self.selection, "--reports", page, replaces=replaces)
        assert code in (0, 1), self.commands
        self.has_changed = code == 1 or self.has_changed and "--estimators" in sum(self.commands, ())

    def redraw(self):
        if (self.out / "group").exists():
            assert self.command("group", "--reports-only", "--reports", "group") == 0

    def overwrite(self):
        self.cleaning, self.has_changed = [] if self.cleaning else ["--low-pass", "0.06"], True
        self.command("participant", *self.cleaning, "--overwrite")

    def edit_run(self):
        subject = self.draw.choice(EDITED)
        if self.draw.random() < 0.6:
            self.write_run(subject, volumes=self.draw.choice([120, 120, 60, 30]))
        else:
            self.write_events(subject, second=self.draw.choice(["right", "other"]))
        self.has_changed = True
        self.participant()

    def edit_table(self):
        people, sessions = table(self.data / "participants.tsv"), self.data / "sub-01/sub-01_sessions.tsv"
        edit = self.draw.choice(["age", "dx", "unused", "sessions", "networks"])
        if edit == "networks":
            self.write_networks()
        elif edit == "sessions":
            sessions.unlink() if sessions.exists() else sessions.write_text("session_id\tage\nses-1\t77\n")
        else:
            people[edit] = self.rng.permutation(people[edit])
            people.to_csv(self.data / "participants.tsv", sep="\t", index=False)
        self.has_changed |= edit != "unused"
        self.group() if edit == "networks" else self.draw.choice([self.group, self.participant, self.redraw])()

    def fresh(self, command):
        """The files that a command gives alone: of the edited subjects, or from today's participant outputs."""
        folder = self.root / "fresh"
        shutil.rmtree(folder, ignore_errors=True)
        folder.mkdir()
        if command[0] == "group" or "--reports-only" in command:
            for subject in self.out.glob("sub-*/"):
                (folder / subject.name).symlink_to(subject)
        if command[0] == "participant":
            self.run([*command, "--participant-label", *EDITED], folder)
        else:
            self.run([*command, "--reports", "group"], folder)
        return contents(folder)


def sentences(page):
    text = re.sub(r"(?s)<(script|style|pre).*?</\1>", "", page.decode())
    paragraphs = map(html.unescape, re.findall(r"<(?:p|li|h3|figcaption)>([^<]*)", text))
    return {sentence for paragraph in paragraphs for sentence in re.split(r"(?<=\.) (?=[A-Z])", paragraph.strip())}


def pieces(files):
    """What is compared: each file, but each sentence of a page and each caption, since those have several sources."""
    found = set()
    for name, content in files.items():
        if name.endswith(".html"):
            found |= {(name, sentence) for sentence in sentences(content) if not re.match(HISTORY, sentence)}
        elif name.endswith("captions.tsv"):
            found |= {(name, line) for line in content.splitlines()}
        elif not re.search(r"/records/|/log/|_log.json", name):
            found.add((name, content))
    return found


@pytest.fixture(scope="module")
def root(tmp_path_factory):
    """A study after its participant level, and a copy of that to start each sequence from."""
    folder = Folder(tmp_path_factory.mktemp("sequences") / "study", seed=0)
    for subject in SUBJECTS:
        folder.write_run(subject)
        folder.write_events(subject)
    people = {"participant_id": SUBJECTS, "age": range(21, 44), "dx": (["a", "b"] * 12)[1:], "unused": range(23)}
    pd.DataFrame(people).to_csv(folder.data / "participants.tsv", sep="\t", index=False)
    folder.write_networks()
    assert folder.run(["participant"], folder.out)[0] == 0
    shutil.copytree(folder.root, folder.root.with_name("start"))
    return folder.root


@pytest.mark.parametrize("seed", range(int(os.environ.get("BIDS_FC_SEQUENCES", 4))))
def test_a_folder_holds_only_what_its_commands_would_give_afresh(root, seed, monkeypatch):
    # Drawing would take most of the time, and a figure follows from what it is drawn of.
    monkeypatch.setattr(Drawing, "svg", lambda self, caption: repr((self.draw.args, caption)).encode())
    monkeypatch.setattr(Drawing, "png", lambda self: b"")
    shutil.rmtree(root)
    shutil.copytree(root.with_name("start"), root)
    folder = Folder(root, seed)
    steps = {folder.group: 6, folder.edit_table: 3, folder.edit_run: 2, folder.participant: 2}
    steps |= {folder.redraw: 1, folder.overwrite: 1}
    for step in [folder.group, *folder.draw.choices(list(steps), list(steps.values()), k=folder.draw.randint(1, 5))]:
        step()

    checked = rf"group|sub-({'|'.join(EDITED)})"
    unexplained = pieces({name: content for name, content in contents(folder.out).items() if re.match(checked, name)})
    commands = [
        command for command in reversed([("participant",), *folder.commands]) if "--reports-only" not in command
    ]
    # An estimator that came later takes nothing from the first, and a subject's page shows what all commands have left.
    commands += [(*command, "--estimators", "ca") for command in commands if command[0] == "group"]
    for command in dict.fromkeys([*commands, ("participant", "--reports-only")]):
        level = "group" if command[0] == "group" else "sub-"
        if any(name.startswith(level) for name, _ in unexplained):
            unexplained -= pieces(folder.fresh(command))
    told = [*map(" ".join, folder.commands), *sorted(f"{name}: {str(piece)[:200]}" for name, piece in unexplained)[:8]]
    assert not unexplained, "\n".join(told)
