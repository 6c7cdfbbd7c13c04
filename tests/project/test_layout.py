"""The rules of docs/architecture.md that the import linter cannot check."""

import re

from tests.support.outside import ROOT

PACKAGE = ROOT / "dendropy_cir"
SOURCES = {path.relative_to(PACKAGE): path.read_text() for path in PACKAGE.rglob("*.py")}


def test_other_folders_use_no_private_member_of_a_model():
    def members(text):
        return set(re.findall(r"(?:def |self\.|^    )(_[a-z]\w*)(?=\(self|\(cls|:| =)", text, re.M))

    inside = "\n".join(text for path, text in SOURCES.items() if path.parts[0] == "models")
    outside = "\n".join(text for path, text in SOURCES.items() if path.parts[0] != "models")
    private = members(inside) - members(outside)
    assert private and private & set(re.findall(r"(?<!self)\.(_[a-z]\w*)", outside)) == set()


def test_only_one_folder_starts_threads_or_processes():
    starts = re.compile(r"PoolExecutor\(|Thread\(|Timer\(|import subprocess|os\.fork")
    assert {path.parts[0] for path, text in SOURCES.items() if starts.search(text)} == {"runs"}


def test_only_one_module_imports_numba():
    users = [path.name for path, text in SOURCES.items() if re.search("(import|from) numba", text)]
    assert users == ["compiler.py"]


def test_no_module_has_a_leading_underscore():
    assert [path for path in SOURCES if re.match(r"_[a-z]", path.name)] == []
