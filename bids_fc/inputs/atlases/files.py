"""From what a user wrote after --atlas to the atlas's files."""

import glob
import os
import re
import sys
from collections.abc import Collection
from dataclasses import dataclass, field, replace
from pathlib import Path

from bids_fc.errors import DataError, MissingInput, UsageError
from bids_fc.inputs.bids.names import (
    SPATIAL,
    VOLUMES,
    Acquisition,
    Entities,
    as_label,
    entities_of,
    parse_name,
    subject_folders,
    visible,
    without,
)
from bids_fc.inputs.formats.text import require_files
from bids_fc.limits import MAX_JOINED_ATLASES

BUILT_IN = Path(__file__).parents[2] / "data" / "atlases"
BUILT_IN_ATLASES = {
    "Schaefer100": "atlas-Schaefer2018_desc-100Parcels7Networks",
    "Schaefer200": "atlas-Schaefer2018_desc-200Parcels7Networks",
    "Schaefer400": "atlas-Schaefer2018_desc-400Parcels7Networks",
    "DesikanKilliany": "atlas-DesikanKilliany",
    "Subcortex": "atlas-Subcortex",
}
# On CIFTI runs, this one is the run's own structures.
SUBCORTEX = "Subcortex"
SUBJECT_SEGMENTATIONS = ("aparcaseg", "aseg")
HEMISPHERES = (".label.gii", ".annot")
SURFACES = (".dlabel.nii", ".dscalar.nii", *HEMISPHERES)
# Files that are easily taken for an atlas, and how to make one of them.
NOT_ATLASES = {
    r"\.[dp](tseries|conn)\.nii$|\.p(scalar|label)\.nii$": "Give the dlabel file that it was made with.",
    r"\.(func|shape)\.gii$": "Make a .label.gii of it with wb_command -metric-label-import.",
    r"\.surf\.gii$": "It is a mesh, which belongs after --surfaces.",
    r"\.mg[hz]$": "Convert it to .nii.gz with mri_convert.",
}
IMAGE_ENDING = re.compile(r"(\.d(label|scalar)\.nii|\.label\.gii|\.annot|\.nii(\.gz)?)$")
TABLE_ENDINGS = (
    *(".tsv", ".csv", ".txt", ".nii.txt", ".lut"),
    *("_labels.tsv", "_labels.csv", "_labels.txt", "_label.txt", "_LUT.txt"),
)
# How tools mark a hemisphere in a name: the left form, and the right.
HEMISPHERE_MARKS = (("hemi-L", "hemi-R"), ("lh", "rh"), ("L", "R"), ("LH", "RH"), ("left", "right"), ("Left", "Right"))
# Templates, and their other names in the names of published atlases. The first that fits counts.
ICBM = r"((ICBM|MNI)[_-]?(152)?[_-]?(T1[_-]?)?(NLin[_-]?)?)"
TEMPLATE_ALIASES = {
    "MNI152NLin6Sym": rf"{ICBM}?NLin6[_-]?Sym",
    "MNI152NLin6Asym": rf"{ICBM}?NLin6([_-]?Asym)?|FSL[_-]?MNI152|MNI6thGen|MNI152[_-]?FSL"
    r"|HarvardOxford-\w+-maxprob",
    **{f"MNI152NLin2009{v}Sym": rf"{ICBM}?(2009{v}[_-]?(NLin[_-]?)?Sym|(?<!a)sym[_-]?(20)?09{v})" for v in "abc"},
    **{f"MNI152NLin2009{v}Asym": rf"{ICBM}?(2009{v}[_-]?Asym|asym[_-]?(20)?09{v})|{ICBM}2009{v}" for v in "abc"},
    "MNIColin27": r"(MNI)?Colin[_-]?27",
}
# TemplateFlow has Schaefer's volumes in these templates, with 7 and 17 networks, and with these many parcels.
SCHAEFER_TEMPLATES = ("MNI152NLin2009cAsym", "MNI152NLin6Asym")
SCHAEFER_SIZES = ("100", "200", "300", "400", "500", "600", "800", "1000")


@dataclass(frozen=True)
class AtlasFiles:
    """One atlas in one template.

    Attributes
    ----------
    images : tuple of Path
        One image, one for each hemisphere, or none where seeds or the run itself give the regions.
    entities : dict
        As they appear in the names of outputs.
    own : bool
        Whether it is a subject's own segmentation.
    of_structures : bool
        Whether the regions are the CIFTI run's own subcortical structures.
    joined : tuple of AtlasFiles
        Further atlases, which get the voxels that the earlier ones leave.
    """

    images: tuple[Path, ...] = ()
    table: Path | None = None
    entities: Entities = field(default_factory=dict, hash=False)
    own: bool = False
    seeds: Path | None = None
    of_structures: bool = False
    joined: tuple["AtlasFiles", ...] = ()

    @property
    def parts(self) -> tuple["AtlasFiles", ...]:
        return (replace(self, joined=()), *self.joined)

    @property
    def all_images(self) -> list[Path]:
        return [image for part in self.parts for image in part.images]

    @property
    def title(self) -> str:
        return " and ".join(path.name for path in (*self.all_images, self.seeds) if path) or self.entities["atlas"]


@dataclass(frozen=True)
class AtlasSource:
    """An atlas in all the templates and resolutions at hand. With ``own``, it is found anew for each subject."""

    written: str
    images: tuple[Path, ...] = ()
    name: str | None = None
    own: bool = False
    joined: tuple["AtlasSource", ...] = ()

    @property
    def parts(self) -> tuple["AtlasSource", ...]:
        """The atlases that were joined, or else this one alone."""
        return self.joined or (self,)

    def has(self, surface: bool) -> bool:
        """Whether it comes as a surface atlas, or as a volume. Seeds alone go with either."""
        if self.name == SUBCORTEX:
            return True
        if self.own:
            return self.written.endswith(SURFACES) == surface
        return not self.images or any(is_surface(image) == surface for image in self.images)

    @property
    def kinds(self) -> str:
        return " and ".join(kind for kind, surface in (("volumes", False), ("surfaces", True)) if self.has(surface))

    def images_for(self, run: Acquisition, surface: bool) -> list[Path]:
        images = _subject_images(self, run) if self.own else self.images
        return [image for image in images if is_surface(image) == surface]


def is_surface(image: Path) -> bool:
    return image.name.endswith(SURFACES)


def template_of(path: Path) -> str | None:
    """The template that a file's name gives, as an entity or by a known alias."""
    entities = entities_of(path)
    template = entities.get("tpl") or entities.get("space")
    for name, alias in TEMPLATE_ALIASES.items():
        pattern = re.compile(alias, re.IGNORECASE)
        if pattern.fullmatch(template) if template else "sub" not in entities and pattern.search(path.name):
            return name
    return f"{template}+{entities['cohort']}" if template and "cohort" in entities else template


def same_template(first: str | None, second: str | None) -> bool:
    """Whether both name one template. Tools differ in the letter case of these names."""
    return bool(first and second and first.casefold() == second.casefold())


def hemisphere_pair(path: Path) -> tuple[Path, Path]:
    """The left and the right file, from the name of either."""
    for marks in HEMISPHERE_MARKS:
        pattern = re.compile(rf"(?<![A-Za-z0-9])({marks[0]}|{marks[1]})(?![A-Za-z0-9])")
        if pattern.search(path.name):
            left, right = (path.with_name(pattern.sub(mark, path.name, count=1)) for mark in marks)
            return left, right
    raise DataError(
        f"{path}: its name does not say which hemisphere it is. Name the two files alike, with hemi-L and hemi-R or "
        "with lh and rh, and keep them in one folder."
    )


def _identity(path: Path) -> Entities:
    return without(entities_of(path), "tpl", "hemi", *SPATIAL)


def _segmentations(folder: Path, patterns: tuple[str, ...]) -> list[Path]:
    endings = (*VOLUMES, *SURFACES)
    return sorted(visible(path for p in patterns for ending in endings for path in folder.glob(f"{p}_dseg{ending}")))


def _one_atlas(written: str, images: list[Path]) -> AtlasSource:
    kinds = sorted({"_".join(f"{key}-{value}" for key, value in _identity(path).items()) for path in images})
    if len(kinds) > 1:
        raise DataError(
            f"--atlas {written}: this matches {len(kinds)} atlases. Name one, by path or as: {', '.join(kinds[:12])}."
        )
    return AtlasSource(written, tuple(images))


def _templateflow_homes() -> list[Path]:
    """Where TemplateFlow's client downloads to. Without a variable, its older releases took ~/.cache everywhere."""
    if home := os.environ.get("TEMPLATEFLOW_HOME"):
        return [Path(home).absolute()]
    caches = [os.environ.get("XDG_CACHE_HOME", "").strip(), "~/Library/Caches" * (sys.platform == "darwin"), "~/.cache"]
    return [Path(os.path.expanduser(cache), "templateflow").absolute() for cache in caches if cache]


def download_advice(written: str, templates: Collection[str | None]) -> str:
    """Sentences on how to get the Schaefer atlas that was ``written``, as a volume in one of these ``templates``."""
    size = re.search(r"schaefer(?:2018)?(?:.*?\D)??((?:10|[1-9])00)(?!\d)", Path(written).name, re.IGNORECASE)
    template = next((name for name in SCHAEFER_TEMPLATES if name in templates), None)
    if not size or not template:
        return ""
    if size[1] not in SCHAEFER_SIZES or "kong" in written.lower():
        return " TemplateFlow has no volume of this Schaefer atlas. Download CBIG's own, and give its path."
    networks = 17 if re.search(r"(?<!\d)17(?!\d)", Path(written).name) else 7
    desc = f"{size[1]}Parcels{networks}Networks"
    calls = f"api.get('{template}', atlas='Schaefer2018', desc='{desc}', suffix='dseg')"
    return (
        f' To fetch it for volumes, run: pip install templateflow && python -c "from templateflow import api; {calls}" '
        f"and then give --atlas Schaefer2018_desc-{desc}."
    )


def _in_templateflow(written: str) -> AtlasSource:
    wanted = parse_name(written if written.startswith("atlas-") else f"atlas-{written}").entities
    homes, state = _templateflow_homes(), "is not there"
    for home in homes:
        everything = _segmentations(home, ("tpl-*/*", "tpl-*/cohort-*/*"))
        images = [path for path in everything if wanted.items() <= entities_of(path).items()]
        # TemplateFlow keeps an empty file for each image that has not been downloaded.
        if fetched := [path for path in images if path.exists() and path.stat().st_size]:
            return _one_atlas(written, fetched)
        if images:
            state = "is there, but has not been downloaded"
    raise MissingInput(
        f"--atlas {written}: no such file or built-in atlas ({', '.join(BUILT_IN_ATLASES)}), "
        f"and in the TemplateFlow folder {' or '.join(map(str, homes))} it {state}. "
        "Give the path of an atlas image, or fetch it with TemplateFlow and set TEMPLATEFLOW_HOME."
    )


def _is_one_atlas(written: str) -> bool:
    """Whether ``written`` is an existing path as a whole. Paths and BIDS labels may hold a plus themselves."""
    pattern = glob.escape(os.path.expanduser(written)).replace("{subject}", "*").replace("{session}", "*")
    return any(glob.iglob(pattern))


def _joined_names(written: str) -> list[str]:
    """The parts between the plus signs, of which the longest existing path wins."""
    pieces, names = written.split("+"), []
    if len(pieces) > MAX_JOINED_ATLASES:
        raise UsageError(
            f"--atlas {written[:200]}: it joins {len(pieces)} atlases, and {MAX_JOINED_ATLASES} are allowed. Put their "
            "regions into one image."
        )
    while pieces:
        count = next((n for n in range(len(pieces), 1, -1) if _is_one_atlas("+".join(pieces[:n]))), 1)
        names.append("+".join(pieces[:count]).strip())
        pieces = pieces[count:]
    if not all(names) or len(set(map(str.casefold, names))) < len(names):
        raise UsageError(
            f"--atlas {written}: name different atlases on both sides of each +, as in Schaefer200+Subcortex."
        )
    return names


def locate_atlas(written: str) -> AtlasSource:
    """The atlas that a built-in name, an image, a BIDS dataset, a TemplateFlow name or a subject's pattern gives."""
    if "+" in written and not _is_one_atlas(written):
        return AtlasSource(written, joined=tuple(map(locate_atlas, _joined_names(written))))
    short = re.sub(r"[-_ ]", "", written).lower()
    for name, entities in BUILT_IN_ATLASES.items():
        if short == name.lower() or (short in ("dk", "desikan") and name == "DesikanKilliany"):
            return AtlasSource(written, tuple(_segmentations(BUILT_IN, (f"*_{entities}",))), name)
    if written in SUBJECT_SEGMENTATIONS or "{subject}" in written:
        return AtlasSource(written, name=written if written in SUBJECT_SEGMENTATIONS else None, own=True)
    path = Path(written).expanduser().absolute()
    if path.is_dir():
        images = _segmentations(path, ("*", "tpl-*/*", "tpl-*/anat/*", "tpl-*/cohort-*/**/*", "atlas-*/*", "anat/*"))
        if not images:
            raise MissingInput(f"{path}: this folder holds no *_dseg image. Give the path of the atlas itself.")
        return _one_atlas(written, images)
    if os.path.lexists(path) or os.sep in written or "." in written:
        require_files(path)
        for pattern, remedy in NOT_ATLASES.items():
            if re.search(pattern, path.name):
                raise DataError(f"{path}: this kind of file is not read as an atlas. {remedy}")
        return AtlasSource(written, (path,))
    return _in_templateflow(written)


def find_label_table(image: Path) -> Path | None:
    """The table of the image's own name; else, as BIDS and TemplateFlow keep them, one with fewer entities."""
    base = IMAGE_ENDING.sub("", image.name)
    without_template = re.sub(r"(_[37]T)?(_FSLMNI152|_MNI152NLin\w+?)?(_\dmm)?$", "", base)
    without_hemisphere = re.sub(r"^[lr]h\.|\.[LR](?=\.|$)", "", base) if image.name.endswith(HEMISPHERES) else base
    for stem in (base, without_template, without_hemisphere):
        for ending in TABLE_ENDINGS:
            if os.path.lexists(table := image.with_name(stem + ending)):
                return table
    entities, suffix, _ = parse_name(image.name)
    identity = without(_identity(image), "sub", "ses", "task", "run", "acq", "dir", "rec", "ce", "echo", "part")
    for folder in image.parents[:4] if suffix == "dseg" else ():
        tables = [
            path
            for path in visible(folder.glob("*dseg.tsv"))
            if entities_of(path).items() <= entities.items()
            and (identity.items() <= entities_of(path).items() or entities_of(path).get("atlas"))
        ]
        if tables:
            return max(sorted(tables), key=lambda path: len(entities_of(path)))
        if (folder / "dataset_description.json").exists():
            break
    return None


def _output_entities(image: Path, name: str | None) -> Entities:
    entities = entities_of(image)
    from_file_name = re.sub(r"_dseg$|sub-[A-Za-z0-9+]+", "", IMAGE_ENDING.sub("", image.name))
    if is_surface(image):
        from_file_name = re.sub(r"(?<![A-Za-z0-9])(hemi-L|lh|L|LH|[Ll]eft)(?![A-Za-z0-9])", "", from_file_name)
    named = {"atlas": name or entities.get("atlas") or entities.get("seg") or entities.get("desc") or from_file_name}
    if not name and "atlas" in entities:
        named |= {"seg": entities.get("seg", "") + entities.get("desc", ""), "scale": entities.get("scale", "")}
    return {key: as_label(value) for key, value in named.items() if value}


def atlas_files(source: AtlasSource, image: Path | None, seeds: Path | None) -> AtlasFiles:
    """The files that go with one ``image`` of the atlas, or with ``seeds`` alone."""
    if image is None:
        of_structures = source.name == SUBCORTEX
        label = SUBCORTEX * of_structures + "Seeds" * bool(seeds or not of_structures)
        return AtlasFiles(entities={"atlas": label}, seeds=seeds, of_structures=of_structures)
    images = hemisphere_pair(image) if image.name.endswith(HEMISPHERES) else (image,)
    files = AtlasFiles(
        images=images,
        table=find_label_table(images[0]),
        entities=_output_entities(images[0], source.name),
        own=source.own,
        seeds=seeds,
    )
    return replace(files, entities=files.entities | {"atlas": files.entities["atlas"] + "Seeds"}) if seeds else files


def anatomical_folders(run: Acquisition) -> list[Path]:
    """Where a run's anatomy may lie: its session's folder, its subject's, and then those of the other sessions."""
    folders = subject_folders(run.root, run.entities, "anat")
    return list(dict.fromkeys([folders[-1], folders[1] / "anat", *sorted(folders[1].glob("ses-*/anat"))]))


def _subject_images(source: AtlasSource, run: Acquisition) -> list[Path]:
    if "{subject}" in source.written:
        written = source.written.replace("{subject}", run.labels["sub"])
        return [Path(written.replace("{session}", run.labels.get("ses", ""))).expanduser().absolute()]

    def is_wanted(path: Path) -> bool:
        entities, suffix, extension = parse_name(path.name)
        return entities.get("desc") == source.written and suffix == "dseg" and extension in VOLUMES

    beside = [
        path
        for path in filter(is_wanted, run.neighbours)
        if without(entities_of(path), "desc", *SPATIAL).items() <= run.entities.items()
    ]
    folders = anatomical_folders(run)
    anatomical = [path for folder in folders for path in _segmentations(folder, ("*",)) if is_wanted(path)]
    of_this_session = [path for path in anatomical if entities_of(path).get("ses") in (None, run.entities.get("ses"))]
    if beside or of_this_session:
        return beside + of_this_session
    sessions = {path.parent for path in anatomical}
    if len(sessions) == 1:
        return anatomical
    cause = f"{len(sessions)} other sessions have a" if sessions else "there is no"
    raise MissingInput(
        f"{run.root / ('sub-' + run.entities['sub'])}: {cause} desc-{source.written}_dseg image, and this run's "
        "session has none. Choose another --atlas, or name one image with {subject} in its path."
    )
