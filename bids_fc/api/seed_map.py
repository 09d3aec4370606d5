"""``seed_map``: one seed's map in one run, without a BIDS folder."""

import os
import warnings
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from bids_fc.api.given import IMAGES, held_table, image_path
from bids_fc.api.one_run import GivenRun, checked_options, event_doubts, planned_jobs, prepared_run
from bids_fc.core.runtime import Runtime, available_cores
from bids_fc.errors import DataError, UsageError, WrongKind
from bids_fc.estimators.seed_maps import Maps
from bids_fc.inputs.anatomy import Anatomy
from bids_fc.inputs.atlases.files import IMAGE_ENDING, is_surface
from bids_fc.inputs.atlases.seeds import DEFAULT_RADIUS, MAX_RADIUS
from bids_fc.inputs.extraction import extract_run
from bids_fc.inputs.formats.images import read_volume
from bids_fc.inputs.settings import DEFAULT_ATLAS, MapChoice
from bids_fc.options import CLEANING, MAPS, REGIONS, TASK, Number, Option
from bids_fc.outputs.maps import axis_of
from bids_fc.steps.jobs import Seed
from bids_fc.steps.map_checks import require_known_seeds
from bids_fc.steps.seed_maps import estimate_maps, seed_warnings

if TYPE_CHECKING:
    from bids_fc.drawing.plots import Axes, Figure

SECTIONS = tuple(heading.title for heading in (REGIONS, CLEANING, TASK, MAPS))
RADIUS = Option(convert=Number(0, MAX_RADIUS, above=True), default=DEFAULT_RADIUS, help="of a sphere, in mm")


@dataclass(frozen=True, eq=False, kw_only=True)
class SeedMap:
    """A seed's correlation with every voxel or vertex.

    Attributes
    ----------
    estimate, se, p : nibabel images
        Pearson's r, its standard error, and the two-sided p for no connection. They lie on the run's grid, and are NaN
        where it has no data. ``p`` is NaN within the seed too. For GIFTI, each is a pair of the left and right image.
    seed : str
        The seed's name.
    warnings : tuple of str
        All that the app would print.
    """

    estimate: Any = field(repr=False)
    se: Any = field(repr=False)
    p: Any = field(repr=False)
    seed: str
    warnings: tuple[str, ...]
    _maps: Maps = field(repr=False)
    _anatomy: Anatomy = field(repr=False)
    _regions: tuple[str, ...] = field(repr=False)

    def plot(self, ax: "Axes | None" = None) -> "Figure":
        """Draw the map with its seed, on slices or on the surfaces."""
        from bids_fc.drawing.maps import plot_map
        from bids_fc.reports.map_views import NO_MESH, RUN_BAR, RUN_NOTE, Viewer, run_overlay

        viewer = Viewer(self._anatomy)
        if not (views := viewer.views(viewer.seed_centre(self._regions))):
            raise DataError(NO_MESH)
        estimate, p = (self._anatomy.on_all_columns(values[0]) for values in (self._maps.estimate, self._maps.p))
        return plot_map(views, run_overlay(estimate, p, viewer.seed_mask(self._regions)), RUN_BAR, RUN_NOTE, ax)


def _is_mask(seed: Any) -> bool:
    return isinstance(seed, IMAGES | os.PathLike) or (isinstance(seed, str) and bool(IMAGE_ENDING.search(seed)))


def _sphere(seed: Any, radius: float) -> Path:
    """A table of seeds with one sphere, which is named by its centre."""
    try:
        (centre,) = np.array(seed, dtype=float, ndmin=2)
        x, y, z = map(float, centre[np.isfinite(centre)] if len(centre) == 3 else ())
    except (TypeError, ValueError):
        raise WrongKind(
            "seed is one name of a region or network, one mask image, or x, y and z in mm. For several seeds, call "
            "seed_map once for each. For a region by its index, give that as text."
        ) from None
    row = {"name": f"the sphere at {x:g}, {y:g}, {z:g}", "x": x, "y": y, "z": z, "radius": radius}
    return held_table("seed.tsv", pd.DataFrame([row]))


def _check_mask(mask: Path, run: Path) -> None:
    """A mask is read as an atlas of one region, whose own messages would not speak of a seed."""
    is_volume_run = not run.name.endswith((".dtseries.nii", ".func.gii"))
    if is_surface(mask) == is_volume_run:
        raise DataError(f"{mask}: a seed's mask must be a volume for a volume, and on the run's mesh for a surface.")
    if is_volume_run:
        values = np.nan_to_num(read_volume(mask, "seed")[0])
        if not values.any() or np.any(np.abs(values - values.round()) > 1e-3):
            raise DataError(
                f"{mask}: it is empty, or has fractions. Threshold it, so that the seed is 1 and the rest 0."
            )


def _with_only_region(run: GivenRun, is_mask: bool) -> GivenRun:
    """The run of a mask or a sphere, which is the one region of its atlas."""
    names = run.reader.inspect(run.files).labels.names
    if is_mask and len(names) != 1:
        raise DataError(
            f"{run.files.atlas.all_images[0]}: a seed's mask has one value besides zero, and this has {len(names)}. "
            "Threshold it, or give it as atlas and name one of its regions."
        )
    return replace(run, settings=replace(run.settings, maps=MapChoice(names, run.settings.maps.smooth)))


def _checked_options(options: Mapping[str, Any], is_name: bool, is_mask: bool) -> dict[str, Any]:
    for key, instead in (("smoothing_fwhm", "smooth"), ("seed_maps", "seed")):
        if key in options:
            raise UsageError(f"seed_map does not take '{key}'. Give it as {instead}.")
    if "radius" in options and (is_name or is_mask):
        raise UsageError("radius is for a seed that is given as x, y and z. Leave it out.")
    if options.get("seeds") and not is_name:
        raise UsageError("With seeds, give as seed the name of one of that table's rows.")
    return checked_options({key: value for key, value in options.items() if key != "radius"}, "seed_map", SECTIONS)


def _result(seed: Seed, maps: Maps, anatomy: Anatomy, notes: tuple[str, ...]) -> SeedMap:
    axis = axis_of(anatomy)
    images = {stat: axis.images(values[0], stat) for stat, values in vars(maps).items()}
    estimate, se, p = (of_stat[0] if len(of_stat) == 1 else of_stat for of_stat in images.values())
    return SeedMap(
        estimate=estimate,
        se=se,
        p=p,
        seed=seed.name,
        warnings=notes,
        _maps=maps,
        _anatomy=anatomy,
        _regions=seed.regions,
    )


def seed_map(
    image: Any,
    seed: Any,
    atlas: Any = DEFAULT_ATLAS,
    confounds: Any = None,
    repetition_time: float | None = None,
    mask: Any = None,
    *,
    events: Any = None,
    sample_mask: Any = None,
    **options: Any,
) -> SeedMap:
    """Clean one run and correlate a seed's mean with every voxel or vertex, as the app's ``--seed-maps`` does.

    Parameters
    ----------
    image, confounds, repetition_time, mask, events, sample_mask
        As for ``connectivity``.
    seed : str, path, nibabel image, or three numbers
        The name of a region or a network of the ``atlas``, a mask image, or the x, y and z of a sphere's centre in mm.
    atlas : str, path or nibabel image
        Whatever ``--atlas`` takes. It is used only for a seed that is given by its name.
    **options
        ``smooth`` is the targets' FWHM in mm, with a default of 6, and ``radius`` is the sphere's, with a default of
        5 mm. The others are the app's options for regions, cleaning and tasks, as for ``connectivity``.

    Returns
    -------
    SeedMap

    Raises
    ------
    ValueError
        If the input or an option is not valid, or if the seed holds too little data.
    """
    is_mask = _is_mask(seed)
    is_name = isinstance(seed, str) and not is_mask
    checked = _checked_options(options, is_name, is_mask)
    if is_name:
        checked["seed_maps"] = seed
    else:
        atlas = image_path(seed, "seed") if is_mask else None
    sphere = None if is_name or is_mask else _sphere(seed, RADIUS.check(options.get("radius"), "radius"))
    if is_mask:
        _check_mask(atlas, image_path(image, "image"))
    given = prepared_run(
        image, atlas, confounds, repetition_time, mask, events, sample_mask, checked | {"estimators": "ca"}, sphere
    )
    (job,) = planned_jobs(given if is_name else _with_only_region(given, is_mask))
    require_known_seeds([job])
    if job.maps is None:
        raise UsageError(f"'{seed}' names no seed. Give a region, a network, a mask image, or x, y and z.")

    runtime = Runtime(threads=given.settings.resources.nprocs or available_cores())
    run = extract_run(job.source, runtime.threads)
    maps, (planned,) = estimate_maps(run, job.maps, runtime), job.seeds
    of_seed = tuple(seed_warnings(run, planned))
    if not np.isfinite(maps.estimate).any():
        raise DataError(f"{job.source.parts[0].main}: {' '.join(of_seed)}")
    for note in (*given.guesses, *event_doubts(job, is_given=events is not None), *run.doubts, *of_seed):
        warnings.warn(note, stacklevel=2)
    assert run.anatomy is not None
    # A mask needs no table of labels.
    of_labels = given.reader.inspect(given.files).labels.warnings if is_mask else ()
    notes = tuple(
        note for note in (*job.provenance.warnings, *run.warnings, *of_seed, *given.guesses) if note not in of_labels
    )
    return _result(replace(planned, name="the mask") if is_mask else planned, maps, run.anatomy, notes)
