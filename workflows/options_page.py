"""The manual's page of options, made from their declarations. `make descriptor` writes it to docs/options.md."""

from collections.abc import Iterator

from bids_fc.cli.help import USAGE, as_typed, option_help
from bids_fc.options import HEADINGS, Option
from bids_fc.settings import OPTIONS

INTRODUCTION = f"""\
# Options

```text
{USAGE}
```

`bids_fc --help` shows the options of an ordinary study, and `bids_fc --help-all` shows all of these.
Three dots mean that an option takes several values. Names in square brackets are the estimators that use an option.
`--config FILE.toml` reads options from [a file](running.md#config-files)."""


def _row(option: Option) -> str:
    spellings = ", ".join(f"`{spelling}`" for spelling in (as_typed(option), *option.aliases))
    meaning = option_help(option).replace("<", "&lt;").replace("[", r"\[").replace("]", r"\]")
    return f"| {spellings} | {option.level} | {meaning} |"


def page() -> Iterator[str]:
    yield INTRODUCTION
    for heading in HEADINGS:
        yield f"\n## {heading.title}\n\n| Option | Level | Meaning |\n| --- | --- | --- |"
        yield from (_row(option) for option in OPTIONS.values() if option.section == heading.title)


if __name__ == "__main__":
    print("\n".join(page()))
