import json

import pytest


@pytest.fixture
def written(tmp_path):
    """Writes text as it is, a mapping as JSON, and rows with tabs."""

    def write(content, name="table.tsv"):
        if isinstance(content, dict):
            content = json.dumps(content)
        elif not isinstance(content, str):
            content = "".join("\t".join(map(str, row)) + "\n" for row in content)
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(content)
        return tmp_path / name

    return write


@pytest.fixture
def tabled(written):
    """Writes a table from one line, in which "|" parts the cells and " / " the rows."""
    return lambda line: written(line.replace("|", "\t").replace(" / ", "\n"))
