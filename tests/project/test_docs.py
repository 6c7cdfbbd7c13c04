"""The manual's code runs, prints what the manual shows, and covers the public surface."""

import argparse
import dataclasses
import os
import re
import runpy
import shutil
import subprocess
import sys
from decimal import Decimal
from pathlib import Path

import dendropy
import pytest

import dendropy_cir as dc
from dendropy_cir.cli.parser import make_parser
from tests.support.outside import ROOT

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
OTHER_PAGES = [ROOT / "CHANGELOG.md", ROOT / "CONTRIBUTING.md"]
MANUAL = "\n".join(page.read_text() for page in PAGES)
# A block of text that follows code with no blank line between is the start of its output,
# or of some later line of it if the block's first line is an ellipsis.
BLOCK = re.compile(r"^```(python|sh)\n(.*?)^```\n(?:```text\n(.*?)^```)?", re.DOTALL | re.MULTILINE)
NUMBER = re.compile(r"\d+(?:\.\d+)?(?:e-\d+)?")


@pytest.fixture
def clone(tmp_path, monkeypatch):
    pytest.importorskip("matplotlib")
    shutil.copytree(ROOT / "examples", tmp_path / "examples")
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("MPLBACKEND", "agg")
    monkeypatch.setenv("PATH", str(Path(sys.executable).parent), prepend=os.pathsep)
    yield
    if "matplotlib.pyplot" in sys.modules:
        sys.modules["matplotlib.pyplot"].close("all")


def assert_starts_with(output, shown):
    if shown.startswith("…\n"):
        shown = shown.removeprefix("…\n")
        output = output[output.index("\n" + NUMBER.split(shown)[0].splitlines()[0]) :]
    words, shown_words = (NUMBER.sub("#", text).split() for text in (output, shown))
    assert words[: len(shown_words)] == shown_words
    for found, expected in zip(NUMBER.findall(output), NUMBER.findall(shown), strict=False):
        assert float(found) == pytest.approx(float(expected), rel=0, abs=leeway(expected))


def leeway(number):
    """A last digit or a tenth of a small number, such as a p-value; and never over 0.011."""
    last_digit = 10.0 ** Decimal(number).as_tuple().exponent
    return min(0.011, max(1.1 * last_digit, 0.1 * float(number)))


def test_another_p_value_does_not_pass_for_the_manuals():
    assert_starts_with("p = 3.3e-08, lnL 12.346", "p = 3.2e-08, lnL 12.340")
    for printed, shown in (("3.2e-05", "3.2e-08"), ("0.0091", "0.0012"), ("0", "0.004")):
        with pytest.raises(AssertionError):
            assert_starts_with(f"p = {printed}", f"p = {shown}")


@pytest.mark.slow
@pytest.mark.parametrize(
    "page", [page for page in PAGES if BLOCK.search(page.read_text())], ids=lambda page: page.name
)
def test_the_code_on_each_page_runs(page, clone, capsys):
    names = {}
    for language, code, shown in BLOCK.findall(page.read_text()):
        if code.startswith("python3 -m venv"):  # installing is left to .ci/run
            continue
        if language == "python":
            exec(compile(code, page.name, "exec"), names)
            output = capsys.readouterr().out
        else:
            output = subprocess.check_output(["sh", "-ec", code], encoding="utf-8")
        assert_starts_with(output, shown)


def script(name, *more):
    return subprocess.check_output([sys.executable, f"examples/{name}", *more], text=True)


@pytest.mark.slow
def test_the_small_example_scripts(clone):
    scripts = {path.name for path in Path("examples").glob("*.py")}
    assert scripts == {
        "in_dendropy.py",
        "pictures.py",
        *(f"make_{n}.py" for n in ("data", "dating_data", "genes", "gene_trees")),
    }
    assert "gene3" in script("in_dendropy.py").splitlines()[-1]
    written = dendropy.Tree.get(path="gene-rates.nex", schema="nexus")
    assert max(float(node.annotations.get_value("rate_gene3", 0)) for node in written) > 2
    Path("new.fasta").write_text(script("make_data.py"))
    new = dc.read_alignment("new.fasta")
    assert (len(new), new.sequence_size) == (24, 1000)
    assert script("make_dating_data.py").count(">") == 8
    script("make_genes.py", "new")
    assert sorted(os.listdir("new")) == sorted(os.listdir("examples/genes"))
    script("make_gene_trees.py", "trees")
    assert sorted(os.listdir("trees")) == sorted(os.listdir("examples/rerconverge"))


@pytest.mark.slow
def test_the_script_that_draws_the_manuals_pictures(clone):
    script("pictures.py")
    shown = {path.name for path in (ROOT / "docs" / "images").iterdir()}
    assert {path.name for path in Path().glob("*.png")} == shown


def test_ci_runs_the_readmes_test_command():
    (command,) = re.findall(r"^python3 .*tox -p$", PAGES[0].read_text(), re.MULTILINE)
    assert command in (ROOT / ".ci" / "run").read_text()


@pytest.mark.parametrize("page", PAGES + OTHER_PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    for path, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text()):
        target = page.parent / path if path else page
        assert target.exists(), path
        if anchor:
            headings = re.findall(r"^#+ (.*)", target.read_text().lower(), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", h).replace(" ", "-") for h in headings]


def test_every_page_is_in_the_readme_and_the_sites_navigation():
    names = [f"docs/{page.name}" for page in PAGES[1:]]
    for index in ("README.md", "mkdocs.yml"):
        text = (ROOT / index).read_text()
        assert [name for name in names if name not in text] == [], index


def test_the_sites_reference_has_every_public_name_on_a_listed_page(tmp_path):
    runpy.run_path(str(ROOT / "docs" / "build_site.py"))["write_sources"](tmp_path)
    listed = re.findall(r"reference/\w+\.md", (ROOT / "mkdocs.yml").read_text())
    text = "".join((tmp_path / page).read_text() for page in listed)
    assert sorted(re.findall(r"^::: dendropy_cir\.(\w+)", text, re.M)) == sorted(dc.__all__)


def test_the_citation_and_the_changelog_know_this_release():
    assert f"\nversion: {dc.__version__}\n" in (ROOT / "CITATION.cff").read_text()
    assert f"\n## {dc.__version__}\n" in (ROOT / "CHANGELOG.md").read_text()


def test_every_public_name_field_and_flag_is_in_the_manual():
    api = (ROOT / "docs" / "api.md").read_text()
    assert [name for name in dc.__all__ if not re.search(rf"`{name}\b", api)] == []
    classes = [c for name in dc.__all__ if dataclasses.is_dataclass(c := getattr(dc, name))]
    fields = {f.name for c in classes for f in dataclasses.fields(c) if f.name[0] != "_"}
    fields -= set(runpy.run_path(str(ROOT / "docs" / "build_site.py"))["inner_members"]())
    assert [name for name in fields if not re.search(rf"\b{name}\b", MANUAL)] == []
    (commands,) = (a for a in make_parser()._actions if isinstance(a, argparse._SubParsersAction))
    flags = {f for parser in commands.choices.values() for f in parser._option_string_actions}
    page = (ROOT / "docs" / "command.md").read_text()
    assert [flag for flag in flags - {"-h"} if not re.search(rf"{flag}(?![\w-])", page)] == []
