"""Every Python block in the README and the manual runs, in order within its page."""

import os
import re
import subprocess
import sys
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
FIRST_PAGES = {"README.md", "index.md", "batching.md", "derivatives.md", "large-problems.md"}


def source_of(page):
    return "\n".join(
        re.findall(r"^```python\n(.*?)^```", page.read_text(), re.DOTALL | re.MULTILINE)
    )


def run(arguments, directory, as_a_user):
    settings = {"XLA_FLAGS": ""} if as_a_user else {"JAX_TRACEBACK_IN_LOCATIONS_LIMIT": "0"}
    environment = os.environ | {"MPLBACKEND": "Agg"} | settings
    result = subprocess.run(
        [sys.executable, *arguments], cwd=directory, env=environment, capture_output=True, text=True
    )
    assert result.returncode == 0, result.stderr[-3000:]
    return result.stdout


@pytest.mark.parametrize("page", [page for page in PAGES if source_of(page)], ids=lambda p: p.name)
def test_page_runs(page, tmp_path):
    script = tmp_path / "page.py"
    script.write_text(source_of(page))
    run([script], tmp_path, as_a_user=page.name in FIRST_PAGES)


def test_first_example_solves(tmp_path):
    assert "SUCCESS" in run([ROOT / "docs" / "hanging_chain.py"], tmp_path, as_a_user=True)
