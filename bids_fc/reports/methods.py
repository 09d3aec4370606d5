"""The methods paragraph, made from the sidecars of what ran."""

from collections.abc import Mapping, Sequence
from typing import Any

from bids_fc.estimators.registry import ESTIMATORS

Sidecar = Mapping[str, Any]


def _cleaning(settings: Sidecar) -> str:
    terms = ["the mean"]
    if settings["confounds"] != ["none"]:
        terms.append(f"confounds ({', '.join(settings['confounds'])})")
    if settings["high_pass"]:
        terms.append(f"cosines up to {settings['high_pass']:g} Hz")
    if settings["low_pass"]:
        terms.append(f"cosines above {settings['low_pass']:g} Hz")
    listed = " and ".join(filter(None, [", ".join(terms[:-1]), terms[-1]]))
    text = f"One regression at the true frame times removed {listed} from each voxel, without spatial smoothing."
    if settings["dummy_scans"]:
        text += f" The first {settings['dummy_scans']} volumes were dropped."
    if settings["fd_threshold"]:
        text += f" Volumes with a framewise displacement over {settings['fd_threshold']:g} mm were censored."
    return text


def _estimator(name: str, sidecar: Sidecar) -> str:
    entry, settings = ESTIMATORS[name], sidecar["Settings"]
    values = {option.name.replace("_", " "): settings.get(option.key) for option in entry.options}
    shown = [
        key if value is True else f"{key} {', '.join(map(str, value)) if isinstance(value, list) else value}"
        for key, value in values.items()
        if value is not None and value is not False and value != []
    ]
    author = entry.citation.split(",")[0].split(" and ")[0]
    cited = "Ledoit and Wolf" if author == "Ledoit" else f"{author} et al."
    text = f"Connectivity was estimated as the {entry.title} ({'; '.join([name, cited, *shown])})"
    if "WaveletBand" in sidecar:
        low, high = sidecar["WaveletBand"]
        kind = f"{settings['wavelet_transform'].upper()} ({settings['wavelet']})"
        text += f", from level {settings['wavelet_level']} of the {kind}, {low:.3g} to {high:.3g} Hz"
    return f"{text}. Its network in each run holds {sidecar['Network']}."


def methods_paragraph(sidecars: Sequence[tuple[str, Sidecar]]) -> str:
    """For estimators (name and sidecar) that shared an atlas and a cleaning."""
    first = sidecars[0][1]
    atlas = first["Settings"]["atlas"].split()[0].replace("atlas-", "").replace("_", ", ").replace("-", " ")
    opening = (
        f"Data were analysed with {first['Software']}. The atlas ({atlas}) was resampled to each run's grid by nearest "
        f"neighbour, and regions with a coverage under {first['Settings']['min_coverage']:g} were left out."
    )
    return " ".join([opening, _cleaning(first["Settings"]), *(_estimator(*entry) for entry in sidecars)])


def citations(sidecars: Sequence[tuple[str, Sidecar]]) -> list[str]:
    cited = [ESTIMATORS[name].citation for name, _ in sidecars]
    if any("atlas-Schaefer" in sidecar["Settings"]["atlas"] for _, sidecar in sidecars):
        cited.append(
            "Schaefer et al. (2018). Local-global parcellation of the human cerebral cortex from intrinsic functional "
            "connectivity MRI. Cerebral Cortex 28, 3095."
        )
    return cited
