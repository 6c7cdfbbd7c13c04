"""Compiled code is cached, but never outlives its sources, and a broken cache ends no run."""

import subprocess
import sys
import sysconfig
import venv
import zipfile

import pytest

from tests.support.outside import ROOT

# A kernel in two files, as the real ones are, but one that compiles in a second.
CALLER = """from dendropy_cir.formula import formula
from dendropy_cir.likelihood.engine.compiler import entry_point
@entry_point
def kernel(x):
    return formula(x)
"""
FORMULA = """from dendropy_cir.likelihood.engine.compiler import compiled
@compiled
def formula(x):
    return x * {}
"""
METADATA = "Metadata-Version: 2.1\nName: dendropy-cir\nVersion: "
RUN = "from dendropy_cir.caller import kernel; print(kernel(2), len(kernel.stats.cache_hits))"


def install(python, folder, release, factor):
    """Only the formula differs between releases; even ``__version__`` stays."""
    wheel, info = folder / f"dendropy_cir-{release}-py3-none-any.whl", f"dendropy_cir-{release}"
    files = {
        p.relative_to(ROOT).as_posix(): p.read_bytes() for p in ROOT.glob("dendropy_cir/**/*.py")
    }
    files |= {
        "dendropy_cir/caller.py": CALLER,
        "dendropy_cir/formula.py": FORMULA.format(factor),
        f"{info}.dist-info/METADATA": f"{METADATA}{release}",
        f"{info}.dist-info/WHEEL": "Wheel-Version: 1.0\nRoot-Is-Purelib: true\nTag: py3-none-any\n",
    }
    with zipfile.ZipFile(wheel, "w") as archive:
        for name, content in files.items():
            archive.writestr(name, content)
        archive.writestr(f"{info}.dist-info/RECORD", "".join(f"{name},,\n" for name in files))
    flags = ["--upgrade", "--no-deps", "--no-index", "--no-compile", "--quiet"]
    subprocess.run([python, "-m", "pip", "install", *flags, wheel], check=True, cwd=folder)


@pytest.mark.slow
@pytest.mark.skipif(sys.platform == "win32", reason="the paths are those of POSIX")
def test_an_upgrade_runs_the_new_code_and_a_broken_cache_ends_no_run(tmp_path, monkeypatch):
    for name in ("NUMBA_CACHE_DIR", "PYTHONPATH"):
        monkeypatch.delenv(name, raising=False)
    venv.create(tmp_path / "env", with_pip=True, symlinks=True)
    python, (packages,) = tmp_path / "env/bin/python", tmp_path.glob("env/lib/*/site-packages")
    install(python, tmp_path, 1, 3)
    (packages / "dependencies.pth").write_text(sysconfig.get_path("purelib"))

    def run(before=""):
        return subprocess.check_output(
            [python, "-c", before + RUN], cwd=tmp_path, text=True
        ).split()

    def cached():
        return sorted(packages.glob("dendropy_cir/__pycache__/*.nb?"))

    assert [run(), run()] == [["6", "0"], ["6", "1"]]
    old = cached()
    install(python, tmp_path, 2, 5)
    assert cached() == old  # pip leaves them
    assert [run(), run()] == [["10", "0"], ["10", "1"]]
    assert len(cached()) == 2 and not set(cached()) & set(old)

    for path in cached():
        path.write_bytes(b"damaged")
    assert [run(), run()] == [["10", "0"], ["10", "1"]]
    assert run("from numba.core import caching; del caching.CompileResultCacheImpl; ") == [
        "10",
        "0",
    ]
    for path in cached():
        path.unlink()
    full_disk = "import resource as r; r.setrlimit(r.RLIMIT_FSIZE, (10, 10)); import sys; "
    assert run(full_disk + "sys.dont_write_bytecode = True; ") == ["10", "0"] and not cached()
