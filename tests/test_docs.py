"""Every Python block in the README and the manual runs, in order within its page."""

import os
import re
import runpy
import subprocess
import sys
from pathlib import Path

import jax
import pytest

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
# These run as a user's script does: in a process of their own, with XLA's default settings.
FIRST_PAGES = {"README.md", "index.md", "batching.md", "derivatives.md", "large-problems.md"}
CHOOSES_DEVICES = "jax_num_cpu_devices"  # Possible only as a process starts.


def source_of(page):
    return "\n".join(
        re.findall(r"^```python\n(.*?)^```", page.read_text(), re.DOTALL | re.MULTILINE)
    )


def run(arguments, directory, as_a_user):
    environment = os.environ | ({"XLA_FLAGS": ""} if as_a_user else {})
    result = subprocess.run(
        [sys.executable, *arguments], cwd=directory, env=environment, capture_output=True, text=True
    )
    assert result.returncode == 0, result.stderr[-3000:]
    return result.stdout


@pytest.mark.parametrize("page", [page for page in PAGES if source_of(page)], ids=lambda p: p.name)
def test_page_runs(page, tmp_path, monkeypatch):
    script = tmp_path / "page.py"
    script.write_text(source_of(page))
    if page.name in FIRST_PAGES or CHOOSES_DEVICES in source_of(page):
        run([script], tmp_path, as_a_user=page.name in FIRST_PAGES)
        return
    monkeypatch.chdir(tmp_path)
    jax.config.update("jax_enable_x64", False)
    try:
        runpy.run_path(str(script), run_name="__main__")
    finally:
        jax.config.update("jax_enable_x64", True)


def test_first_example_solves(tmp_path):
    assert "SUCCESS" in run([ROOT / "docs" / "hanging_chain.py"], tmp_path, as_a_user=True)
