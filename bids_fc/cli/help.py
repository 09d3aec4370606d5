"""The words of --help and --help-all, made from the declarations of the options and the estimators."""

from collections.abc import Iterator

from bids_fc.estimators.registry import DEFAULT_ESTIMATORS, ESTIMATORS, OTHER_NAMES
from bids_fc.options import GROUP, HEADINGS, METHODS, RUNNING, Number, Option, Whole, switch
from bids_fc.settings import OPTIONS

USAGE = "bids_fc DERIVATIVES OUTPUT {participant,group} [options]"
INTRODUCTION = f"""\
usage: {USAGE}

Estimates functional connectivity in each fMRI run, with a standard error on
every edge, and tests it across subjects. A study takes two commands:

  bids_fc DERIVATIVES OUTPUT participant
  bids_fc DERIVATIVES OUTPUT group --model "group + age"

Then open OUTPUT/group.html. DERIVATIVES is the output folder of fMRIPrep or
XCP-D, or a BIDS folder of region time series. For any other files, give a CSV
table with the columns participant_id and path in place of the folder."""
ENDING = """\
  --version                  print the version
  --help-all                 list every estimator and every option"""
# With the indent, this leaves 50 of a terminal's 80 columns for the text.
FLAG_WIDTH = 27


def option_help(option: Option) -> str:
    """Its text, with the estimators that take it, its choices and its default in the app."""
    takers = [entry for entry in ESTIMATORS.values() if option in entry.options and option.section == METHODS.title]
    default = next((entry.in_app[option.name] for entry in takers if option.name in entry.in_app), option.default)
    shown = "-".join(map(str, default)) if isinstance(default, tuple) else default
    has_default = shown is not None and shown is not False and shown != ""
    parts = [
        f"[{', '.join(entry.name for entry in takers)}]" if takers else "",
        ", ".join(option.choices) if option.many else "",
        option.help,
        f"(default: {shown})" if has_default else "",
    ]
    return " ".join(filter(None, parts))


def value_name(option: Option) -> str:
    """What stands for the option's value after its flag. A switch has none."""
    if option.convert is switch:
        return ""
    if option.metavar:
        return option.metavar
    if option.choices:
        return "{" + ",".join(option.choices) + "}"
    if isinstance(option.convert, Number) and option.convert.high == 1:
        return "SHARE"
    return "N" if isinstance(option.convert, Whole) else "VALUE"


def as_typed(option: Option) -> str:
    """Such as "--atlas NAME...", where the dots stand for further values."""
    return f"{option.flag} {value_name(option)}{'...' * option.many}".strip()


def all_estimators() -> str:
    also = {name: f", also called {other}" for other, name in OTHER_NAMES.items()}
    lines = [f"  {name:<9}{entry.title}{also.get(name, '')}" for name, entry in ESTIMATORS.items()]
    return "\n".join(["Estimators:", *lines])


def _common_estimators() -> Iterator[str]:
    yield f"Estimators (default: {' '.join(DEFAULT_ESTIMATORS)}; for region time series, ca):"
    yield from (f"  {name:<9}{entry.brief}" for name, entry in ESTIMATORS.items() if entry.brief)


def _brief_heading(option: Option) -> str:
    if option.section == RUNNING.title:
        return "Both levels:"
    is_for_groups = option.level == "group" or option.section == GROUP.title
    return "Group level:" if is_for_groups else "Participant level:"


def _common_options() -> Iterator[str]:
    titles = [heading.title for heading in HEADINGS]
    common = sorted((option for option in OPTIONS.values() if option.brief), key=lambda one: titles.index(one.section))
    for heading in ("Participant level:", "Group level:", "Both levels:"):
        yield f"\n{heading}"
        for option in (option for option in common if _brief_heading(option) == heading):
            written = as_typed(option)
            if len(written) >= FLAG_WIDTH:
                yield f"  {written}"
                written = ""
            yield f"  {written:<{FLAG_WIDTH}}{option.brief}"


def short_help() -> str:
    """What an ordinary study needs, in at most 80 lines of 80 columns."""
    return "\n".join([INTRODUCTION, "", *_common_estimators(), *_common_options(), ENDING, ""])
