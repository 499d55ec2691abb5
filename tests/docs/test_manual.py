"""The examples in the README and the manual run, and the manual covers what is public."""

import re
from pathlib import Path

import matplotlib.pyplot as plt
import pytest

import cfgeo

ROOT = Path(__file__).parents[2]
README = ROOT / "README.md"
PAGES = sorted((ROOT / "docs").glob("*.md"))
BLOCK = re.compile(r"^```python\n(.*?)^```", re.DOTALL | re.MULTILINE)


def examples(page):
    """Each block's code, padded so that a traceback gives the page's own line numbers."""
    text = page.read_text("utf-8")
    return ["\n" * text.count("\n", 0, block.start(1)) + block[1] for block in BLOCK.finditer(text)]


@pytest.mark.filterwarnings("error::cfgeo.CfgeoWarning")
@pytest.mark.parametrize("page", [README, *filter(examples, PAGES)], ids=lambda page: page.name)
def test_the_examples_of_a_page_run_in_order_without_warnings(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    plt.switch_backend("agg")
    blocks, names = examples(page), {"__name__": "__main__"}
    assert len(blocks) == page.read_text("utf-8").count("```python") > 0
    try:
        for code in blocks:
            exec(compile(code, page, "exec"), names)
    finally:
        plt.close("all")


def test_the_readme_links_to_every_page_and_to_nothing_missing():
    targets = {ROOT / link for link in re.findall(r"\]\((?!https?:)([^)#]+)", README.read_text("utf-8"))}
    assert set(PAGES) <= targets
    assert [target for target in targets if not target.exists()] == []


def test_the_api_reference_has_every_public_name():
    listed = re.findall(r"^::: cfgeo\.(\w+)", (ROOT / "docs/api.md").read_text("utf-8"), re.MULTILINE)
    assert set(cfgeo.__all__) - set(listed) == {"__version__"}
