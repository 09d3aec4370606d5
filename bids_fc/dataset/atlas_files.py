"""From what a user wrote after --atlas to the image and table that suit a run."""

import os
import re
from dataclasses import dataclass
from pathlib import Path

from bids_fc.dataset.discovery import VOLUMES, Acquisition
from bids_fc.dataset.names import SPATIAL, Entities, as_label, entities_of, parse_name, subject_folders, without
from bids_fc.dataset.text import require_files
from bids_fc.errors import DataError, MissingInput

BUILT_IN = Path(__file__).parents[1] / "data" / "atlases"
OWN_SEGMENTATIONS = ("aparcaseg", "aseg")
TABLE_ENDINGS = (".tsv", ".csv", ".txt", ".nii.txt", ".lut", "_labels.tsv", "_labels.csv", "_labels.txt", "_LUT.txt")
PREFERRED_SPACES = ("MNI152NLin2009cAsym", "MNI152NLin6Asym")


@dataclass(frozen=True)
class AtlasFiles:
    image: Path
    table: Path | None
    entities: Entities  # as they appear in output names
    own: bool = False  # a subject's own segmentation


@dataclass(frozen=True)
class AtlasSource:
    """An atlas in all the templates and resolutions at hand; with no ``images``, one to be found for each subject."""

    written: str
    images: tuple[Path, ...] = ()
    name: str | None = None


def template_of(path: Path) -> str | None:
    entities = entities_of(path)
    template = entities.get("tpl") or entities.get("space")
    return f"{template}+{entities['cohort']}" if template and "cohort" in entities else template


def _identity(path: Path) -> Entities:
    return without(entities_of(path), "tpl", *SPATIAL)


def _segmentations(folder: Path, patterns: tuple[str, ...]) -> list[Path]:
    return sorted(path for pattern in patterns for ending in VOLUMES for path in folder.glob(f"{pattern}_dseg{ending}"))


def _one_atlas(written: str, images: list[Path]) -> AtlasSource:
    kinds = sorted({"_".join(f"{key}-{value}" for key, value in _identity(path).items()) for path in images})
    if len(kinds) > 1:
        raise DataError(
            f"--atlas {written}: this matches {len(kinds)} atlases. Name one, by path or as: {', '.join(kinds[:12])}."
        )
    return AtlasSource(written, tuple(images))


def locate_atlas(written: str) -> AtlasSource:
    """A built-in name, an image, a BIDS atlas dataset, a name in TemplateFlow's folder, or each subject's own."""
    if written.lower() == "schaefer200":
        return AtlasSource(written, tuple(_segmentations(BUILT_IN, ("*",))), "Schaefer200")
    if written in OWN_SEGMENTATIONS or "{subject}" in written:
        return AtlasSource(written)
    path = Path(written).expanduser().absolute()
    if path.is_dir():
        images = _segmentations(path, ("*", "tpl-*/*", "tpl-*/anat/*", "tpl-*/cohort-*/**/*", "atlas-*/*", "anat/*"))
        if not images:
            raise MissingInput(f"{path}: this folder holds no *_dseg.nii[.gz]. Give the path of the atlas image.")
        return _one_atlas(written, images)
    if os.path.lexists(path) or os.sep in written or "." in written:
        require_files(path)
        return AtlasSource(written, (path,))
    home = Path(os.environ.get("TEMPLATEFLOW_HOME") or os.path.expanduser("~/.cache/templateflow"))
    wanted = parse_name(written if written.startswith("atlas-") else f"atlas-{written}")[0]
    images = [
        p for p in _segmentations(home, ("tpl-*/*", "tpl-*/cohort-*/*")) if wanted.items() <= entities_of(p).items()
    ]
    # TemplateFlow keeps an empty file for each image that has not been downloaded.
    fetched = [path for path in images if path.exists() and path.stat().st_size]
    if not fetched:
        state = "is there, but has not been downloaded" if images else "is not there"
        raise MissingInput(
            f"--atlas {written}: no such file or built-in atlas (Schaefer200), "
            f"and in the TemplateFlow folder {home} it {state}. "
            "Give the path of an atlas image, or fetch it with TemplateFlow and set TEMPLATEFLOW_HOME."
        )
    return _one_atlas(written, fetched)


def find_label_table(image: Path) -> Path | None:
    """The table of the image's own name; else, as BIDS and TemplateFlow keep them, one with fewer entities."""
    base = re.sub(r"\.nii(\.gz)?$", "", image.name)
    for stem in (base, re.sub(r"_FSLMNI152_\dmm$", "", base)):
        for ending in TABLE_ENDINGS:
            if os.path.lexists(table := image.with_name(stem + ending)):
                return table
    entities, suffix, _ = parse_name(image.name)
    identity = without(_identity(image), "sub", "ses", "task", "run", "acq", "dir", "rec", "ce", "echo", "part")
    for folder in image.parents[:4] if suffix == "dseg" else ():
        tables = [
            path
            for path in folder.glob("*dseg.tsv")
            if entities_of(path).items() <= entities.items()
            and (identity.items() <= entities_of(path).items() or entities_of(path).get("atlas"))
        ]
        if tables:
            return max(sorted(tables), key=lambda path: len(entities_of(path)))
        if (folder / "dataset_description.json").exists():
            break
    return None


def _files(image: Path, name: str | None = None, own: bool = False) -> AtlasFiles:
    entities = entities_of(image)
    named = {"atlas": name or entities.get("atlas") or entities.get("seg") or entities.get("desc") or ""}
    named["atlas"] = named["atlas"] or re.sub(r"(_dseg)?\.nii(\.gz)?$|sub-[A-Za-z0-9+]+", "", image.name)
    if not name and "atlas" in entities:
        named |= {"seg": entities.get("seg", "") + entities.get("desc", ""), "scale": entities.get("scale", "")}
    return AtlasFiles(
        image, find_label_table(image), {key: as_label(value) for key, value in named.items() if value}, own
    )


def _own_images(source: AtlasSource, run: Acquisition, root: Path) -> list[Path]:
    if "{subject}" in source.written:
        written = source.written.replace("{subject}", run.entities["sub"]).replace(
            "{session}", run.entities.get("ses", "")
        )
        return [Path(written).expanduser().absolute()]
    beside = [
        path for path in run.neighbours if without(entities_of(path), "desc", *SPATIAL).items() <= run.entities.items()
    ]
    folders = subject_folders(root, run.entities, "anat")
    anatomical = [path for folder in (folders[-1], folders[1] / "anat") for path in _segmentations(folder, ("*",))]
    images = [
        path
        for path in [*beside, *anatomical]
        if entities_of(path).get("desc") == source.written
        and parse_name(path.name)[1:] in [("dseg", e) for e in VOLUMES]
    ]
    if not images:
        raise MissingInput(f"{folders[1]}: there is no desc-{source.written}_dseg image. Choose another --atlas.")
    return images


def _atlas_space(image: Path, own: bool) -> str | None:
    return template_of(image) or ("T1w" if own and image.parent.name == "anat" else None)


def _resolution(path: Path) -> float:
    label = entities_of(path).get("res", "")
    return int(label) if label.isdecimal() else 2.5


def pair_with_run(
    source: AtlasSource, run: Acquisition, root: Path, any_space: bool
) -> tuple[Path, AtlasFiles, list[str]]:
    """The version of the run that suits the atlas, the atlas's files, and notes on the choice."""
    own = not source.images
    images = _own_images(source, run, root) if own else list(source.images)
    pairs = [(bold, image) for bold in run.versions for image in images]
    suited = [(bold, image) for bold, image in pairs if _atlas_space(image, own) == template_of(bold) is not None]
    suited = suited or [(bold, image) for bold, image in pairs if _atlas_space(image, own) is None]
    notes = []
    if not suited:
        spaces = ", ".join(sorted({template_of(bold) or "its native space" for bold in run.versions}))
        templates = ", ".join(sorted({str(_atlas_space(image, own)) for image in images}))
        mismatch = f"the run is in {spaces}, but the atlas {source.written} is in {templates}"
        if not any_space:
            raise DataError(
                f"{run.versions[0]}: {mismatch}. Use an atlas in the run's space, "
                "or --ignore-atlas-space if they do align."
            )
        suited, notes = pairs, [f"As asked, the spaces were not checked: {mismatch}."]

    def preference(pair: tuple[Path, Path]) -> tuple[object, ...]:
        bold, image = pair
        space = template_of(bold) or ""
        native_first = (space not in ("T1w", "anat"), space != "") if own else ()
        hinted = "FSLMNI152" in image.name and space != "MNI152NLin6Asym"
        rank = PREFERRED_SPACES.index(space) if space in PREFERRED_SPACES else 2 + (not space.startswith("MNI"))
        return (*native_first, hinted, rank, abs(_resolution(bold) - 2), abs(_resolution(image) - _resolution(bold)))

    bold, image = min(suited, key=preference)
    twins = [path for path in run.versions if path != bold and entities_of(path) == entities_of(bold)]
    if twins:
        raise DataError(f"{bold} and {twins[0].name} would give outputs of the same name. Remove one.")
    if len(run.versions) > 1:
        notes.append(f"Of the run's {len(run.versions)} versions, {bold.name} was used; --space chooses another.")
    name = source.name or (source.written if source.written in OWN_SEGMENTATIONS else None)
    return bold, _files(image, name, own), notes
