import math

import pytest

import dendropy_cir as dc
from dendropy_cir.common.messages import collected_warnings
from dendropy_cir.data.write import alignment_text, newick
from dendropy_cir.runs import progress
from tests.support.twins import HKY, random_tree


def pytest_sessionstart(session):
    """Compile the kernels once, before workers and commands would each do so against a clock."""
    if not hasattr(session.config, "workerinput"):
        tree = random_tree(4, seed=1)
        dc.search(None, dc.simulate(random_tree(6, seed=1), "JC", 20, rng=1), "JC", rng=1)
        dc.site_rates(tree, dc.simulate(tree, "JC", 5, rng=1), "JC+COV{1,1}", clade=["t0"])
        dc.simulate_clock(tree, dc.CIRProcess(1, 1), rng=1)
        dc.gene_rates(tree, dc.simulate(tree, "JC", 50, rng=1), "JC", foreground="t0")
        with collected_warnings():
            brief = {"outgroup": "t0", "root_age": "<1", "n_chains": 2, "max_draws": 10}
            chars, priors = dc.simulate(tree, "JC", 50, rng=1), {"ages": "birth_death(1,1,0)"}
            dc.date(tree, chars, "JC", priors=priors, **brief)


@pytest.fixture(autouse=True)
def never_slow_enough_to_log(monkeypatch):
    """What a test finds on standard error must not depend on the machine's speed."""
    monkeypatch.setattr(progress, "QUIET_SECONDS", math.inf)
    monkeypatch.setattr(progress, "_WAKE_SECONDS", 3600)


@pytest.fixture(scope="session")
def drifting():
    """A small tree, and data whose rates clearly change."""
    tree = random_tree(12, seed=3, mean_length=0.25)
    return tree, dc.simulate(tree, HKY + "+CIR{0.3,0.7}", 600, rng=1)


@pytest.fixture
def files(drifting, tmp_path, monkeypatch):
    """Those data in the working folder, as the flags that name them."""
    monkeypatch.chdir(tmp_path)
    (tmp_path / "tree.nwk").write_text(newick(drifting[0]))
    (tmp_path / "data.fasta").write_text(alignment_text(drifting[1], "fasta"))
    return ["-s", "data.fasta", "-t", "tree.nwk"]
