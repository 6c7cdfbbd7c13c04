"""Build the manual into build/site, and fail on any warning.

The pages are copied to build/manual in the repository's own layout, so that a relative link means
the same on the site as in a clone. The reference pages are generated there, from ``__all__``.
"""

import ast
import re
import shutil
import subprocess
import sys
from collections import defaultdict
from pathlib import Path

ROOT = Path(__file__).resolve().parents[1]
COPIED = ("*.md", "docs/*.md", "docs/images/*", "examples/*.py")
# The other classes on that page are results, whose constructors are not for users.
CONSTRUCTED = ("Calibration", "TreeLikelihood")


def public_names() -> dict[str, str]:
    """Each name in ``__all__`` with the module that defines it, read without importing either."""
    modules, names = {}, []
    for node in ast.parse((ROOT / "dendropy_cir" / "api.py").read_text(encoding="utf-8")).body:
        if isinstance(node, ast.ImportFrom):
            modules |= {alias.asname or alias.name: node.module for alias in node.names}
        elif isinstance(node, ast.Assign) and ast.unparse(node.targets[0]) == "__all__":
            names = ast.literal_eval(node.value)
    return {name: modules[name] for name in sorted(names, key=str.lower)}


def inner_members() -> list[str]:
    """The members that models offer to the package's other folders, and not to users."""
    source = (ROOT / "dendropy_cir" / "models" / "interface.py").read_text(encoding="utf-8")
    names = set()
    for kind in ast.parse(source).body:
        if isinstance(kind, ast.ClassDef) and kind.bases:
            names |= {each.name for each in kind.body if isinstance(each, ast.FunctionDef)}
            names |= {each.target.id for each in kind.body if isinstance(each, ast.AnnAssign)}
    return sorted(name for name in names if not name.startswith("_"))


def reference_page(name: str, module: str) -> str:
    """The title of the page on which a public name belongs."""
    if module.startswith("dendropy_cir.models"):
        return "Models"
    if name.startswith("plot_"):
        return "Plots"
    if name.endswith(("Error", "Warning")):
        return "Errors"
    return "Functions" if name.islower() else "Classes"


def write_sources(folder: Path) -> None:
    """Fill a new folder with the manual's pages and those of the reference."""
    for pattern in COPIED:
        for source in ROOT.glob(pattern):
            target = folder / source.relative_to(ROOT)
            target.parent.mkdir(parents=True, exist_ok=True)
            shutil.copyfile(source, target)
    pages = defaultdict(list)
    for name, module in public_names().items():
        title, entry = reference_page(name, module), f"::: dendropy_cir.{name}\n"
        if title == "Classes" and name not in CONSTRUCTED:
            entry += "    options:\n      merge_init_into_class: false\n"
        elif title == "Models" and not name.islower():
            hidden = "|".join(inner_members())
            entry += f'    options:\n      filters: ["!^_", "!^({hidden})$"]\n'
        pages[title].append(entry)
    (folder / "reference").mkdir()
    for title, entries in pages.items():
        text = "\n".join([f"# {title}\n", *entries])
        (folder / "reference" / f"{title.lower()}.md").write_text(text, encoding="utf-8")


def main() -> int:
    sources = ROOT / "build" / "manual"
    shutil.rmtree(sources, ignore_errors=True)
    write_sources(sources)
    command = [sys.executable, "-m", "zensical", "build", "--clean", "--strict"]
    build = subprocess.run(command, cwd=ROOT, stderr=subprocess.PIPE, encoding="utf-8")
    sys.stderr.write(build.stderr)
    # --strict covers links only: faults in docstrings are logged, and leave the status at 0.
    if re.search(r"^(griffe|mkdocs)\w*: ", build.stderr, re.MULTILINE):
        sys.exit("The reference has the faults listed above.")
    return build.returncode


if __name__ == "__main__":
    sys.exit(main())
