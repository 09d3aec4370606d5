"""The names of outputs."""

import os
from dataclasses import dataclass, replace
from pathlib import Path

from bids_fc.errors import UsageError
from bids_fc.estimators.entry import Estimator
from bids_fc.estimators.registry import ESTIMATORS
from bids_fc.inputs.bids.names import Entities, entities_of, join_entities, natural_order, subject_folders, without
from bids_fc.limits import MAX_FILE_NAME

# No stat that bids_fc names by itself is longer.
LONGEST_STAT = "betaciupper"
# All seed maps of a run share this file.
ANATOMY_ENDING = "anatomy.npz"


@dataclass(frozen=True)
class OutputSet:
    """The files of one run or cohort under one atlas.

    With a ``measure`` they are those of one estimator on it, and with the entity ``seed`` those of one seed's map.
    """

    folder: Path
    entities: Entities
    desc: str | None = None
    measure: str | None = None

    def path(self, ending: str, stat: str | None = None) -> Path:
        late = {"meas": self.measure, "stat": stat, "desc": self.desc}
        entities = self.entities | {key: label for key, label in late.items() if label}
        name = f"{join_entities(entities)}_{ending}"
        if len(os.fsencode(name)) > MAX_FILE_NAME:
            longest = max(entities, key=lambda key: len(entities[key]))
            raise UsageError(
                f"{name}: this output's name would be longer than the limit of {MAX_FILE_NAME} characters. Its "
                f"longest label is that of '{longest}'. Shorten the names of the files, columns, levels or options "
                "that its labels come from."
            )
        return self.folder / name

    def check_names(self, stat: str = LONGEST_STAT) -> None:
        """Refuse names that will be too long, before anything is computed for them."""
        self.path("relmat.pconn.nii", stat)

    @property
    def nodes_uri(self) -> str:
        """The BIDS URI of the table of regions: the run's own, or that of the cohort's means."""
        if "sub" in self.entities:
            table = replace(self.of_run(), folder=subject_folders(Path(), self.entities)[-1])
        else:
            table = replace(self, folder=Path("group"), entities=without(self.entities, "model", "contrast", "target"))
        return f"bids::{table.path('nodeindices.tsv').as_posix()}"

    @property
    def name(self) -> str:
        return self.path("").name.rstrip("_")

    @property
    def subject(self) -> str:
        return self.entities["sub"]

    @property
    def seed(self) -> str | None:
        """The label of a map's seed. A run may have come with such an entity, but its own stand before the atlas."""
        keys = [key for key in self.entities if key in ("atlas", "seed")]
        return self.entities["seed"] if keys == ["atlas", "seed"] else None

    @property
    def is_estimate(self) -> bool:
        """Whether it is an estimator's or a seed's, and not the run's own."""
        return bool(self.measure or self.seed)

    @property
    def estimator(self) -> Estimator:
        entry = ESTIMATORS[str(self.measure)]
        return entry.of_differences if "diff" in self.entities else entry

    def of_observation(self) -> "OutputSet":
        """Without the estimator or the seed, and with any condition."""
        return replace(self, entities=without(self.entities, "seed") if self.seed else self.entities, measure=None)

    def of_all_conditions(self) -> "OutputSet":
        return replace(self, entities=without(self.entities, "cond", "diff"))

    def of_run(self) -> "OutputSet":
        """The set of the run or cohort that an estimator's or a seed's set belongs to.

        An estimator that models the conditions takes them from the whole run, which has the series and the record.
        """
        is_of_whole_run = "sub" in self.entities and self.measure in ESTIMATORS and self.estimator.models_conditions
        return (self.of_all_conditions() if is_of_whole_run else self).of_observation()

    def of_hemisphere(self, side: str) -> "OutputSet":
        """With ``hemi`` where BIDS has it, which is before the space and all that follows."""
        late = [key for key in self.entities if key in ("space", "cohort", "den", "atlas")]
        keys = list(self.entities)
        before = {key: self.entities[key] for key in keys[: keys.index(late[0])]}
        return replace(self, entities=before | {"hemi": side} | self.entities)

    def map_paths(self, stat: str) -> list[Path]:
        """The images of a map on disk, which are two for GIFTI. If it has none, this names what a volume would be."""
        formats = [[self.path(f"boldmap{extension}", stat)] for extension in (".nii.gz", ".dscalar.nii")]
        formats.append([self.of_hemisphere(side).path("boldmap.func.gii", stat) for side in "LR"])
        return next((paths for paths in formats if any(path.exists() for path in paths)), formats[0])

    def with_estimator(self, measure: str | None) -> "OutputSet":
        return replace(self, measure=measure)

    def without_estimator(self) -> "OutputSet":
        return replace(self, measure=None)

    def adding(self, **entities: str | None) -> "OutputSet":
        return replace(self, entities=self.entities | {key: label for key, label in entities.items() if label})

    @property
    def figures(self) -> "OutputSet":
        """The same names in the folder of figures."""
        if "sub" not in self.entities:
            return replace(self, folder=self.folder / "figures")
        subject_folder = self.folder.parents[1 if "ses" in self.entities else 0]
        return replace(self, folder=subject_folder / "figures")

    def existing(self, *also_differing_in: str) -> list[Path]:
        """The set's files on disk. A run's include those of all its estimators and seeds."""
        of_maps = {"hemi", "seed"} if self.measure is None else set()
        ignored = ("meas", "stat", *also_differing_in, *(of_maps - self.entities.keys()))
        wanted = self.entities | ({"desc": self.desc} if self.desc else {})

        def belongs(path: Path) -> bool:
            entities = entities_of(path)
            entry = ESTIMATORS.get(entities.get("meas", ""))
            if not self.is_estimate and "sub" in entities and entry and entry.models_conditions:
                entities = without(entities, "cond", "diff")
            return without(entities, *ignored) == wanted and self.measure in (None, entities.get("meas"))

        return list(filter(belongs, self.folder.glob("[!.]*_*")))

    def sidecar(self, stat: str) -> Path:
        return self.path("boldmap.json" if self.seed else "relmat.json", stat)

    def has(self, stat: str) -> bool:
        return (self.sidecar(stat) if self.seed else self.path("relmat.tsv", stat=stat)).exists()


def page_path(output: Path, subject: str | None = None, desc: str | None = None) -> Path:
    """A subject's page, or else the group's."""
    if subject:
        return output / f"sub-{subject}.html"
    return output / (f"group_desc-{desc}.html" if desc else "group.html")


def set_of(path: Path) -> OutputSet:
    """The set that a file belongs to."""
    entities = entities_of(path)
    return OutputSet(path.parent, without(entities, "meas", "stat", "desc"), entities.get("desc"), entities.get("meas"))


def in_registry_order(results: list[OutputSet]) -> list[OutputSet]:
    """Sorted by name, and within a run by the order of the estimators."""
    order = list(ESTIMATORS)
    return sorted(
        results, key=lambda result: (natural_order(result.without_estimator().name), order.index(str(result.measure)))
    )


def _func_files(output: Path, subject: str, pattern: str) -> list[Path]:
    """The subject's files that match the ``pattern``, in sessions or not."""
    folders = (f"sub-{subject}/func", f"sub-{subject}/ses-*/func")
    return [path for folder in folders for path in sorted(output.glob(f"{folder}/{pattern}"))]


def find_results(output: Path, subject: str = "*") -> list[OutputSet]:
    """Every finished estimate. Its matrix is the last file of its set to be written."""
    found = []
    for path in _func_files(output, subject, "sub-*_stat-estimate*_relmat.tsv"):
        if entities_of(path)["stat"] == "estimate" and entities_of(path).get("meas") in ESTIMATORS:
            found.append(set_of(path))
    return in_registry_order(found)


def find_maps(output: Path, subject: str = "*") -> list[OutputSet]:
    """Every finished seed map. Its estimate's sidecar is the last file of its set to be written."""
    paths = _func_files(output, subject, "sub-*_seed-*_stat-estimate_*boldmap.json")
    return sorted(map(set_of, paths), key=lambda outputs: natural_order(outputs.name))


def find_results_and_maps(output: Path, subject: str = "*") -> list[OutputSet]:
    return find_results(output, subject) + find_maps(output, subject)


def find_run_outputs(output: Path, subject: str) -> list[OutputSet]:
    """Every run of the subject that has outputs."""
    return [set_of(path) for path in _func_files(output, subject, "sub-*_timeseries.json")]


def captions_path(output: Path, desc: str | None) -> Path:
    return output / "group" / "figures" / (f"desc-{desc}_captions.tsv" if desc else "captions.tsv")
