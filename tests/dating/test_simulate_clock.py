"""Branch lengths that are simulated under the CIR clock."""

import numpy as np
import pytest

import dendropy_cir as dc
from tests.support.clocks import tree_of


def test_simulated_lengths_have_the_moments_of_the_process():
    pairs = ",".join(f"(a{n}:30,b{n}:30):1000" for n in range(3000))
    tree, process = tree_of(f"({pairs});"), dc.CIRProcess(2, 0.05)
    evolved = dc.simulate_clock(tree, process, rate=0.01, rng=1)
    lengths = np.reshape([edge.length for edge in evolved.leaf_edge_iter()], (-1, 2))
    variance = 1e-4 * 30 * (process.index_of_dispersion(30) - 1)
    shared = 1e-4 * (-np.expm1(-1.5) / 0.05) ** 2 / 2
    assert lengths.mean() == pytest.approx(0.3, rel=0.03)
    assert np.cov(lengths.T) == pytest.approx(
        np.array([[variance, shared], [shared, variance]]), rel=0.12
    )
    assert next(tree.leaf_edge_iter()).length == 30


def test_a_rate_that_never_changes_and_a_branch_of_no_time():
    evolved = dc.simulate_clock(tree_of("((a:1,b:1):0,c:2);"), dc.CIRProcess(1, 0), rng=1)
    a, *others = (edge.length for edge in evolved.postorder_edge_iter())
    assert others == pytest.approx([a, 0, 2 * a, None]) and a != 1
    with pytest.raises(dc.InputError, match="no branch lengths"):
        dc.simulate_clock(tree_of("(a,b);"), dc.CIRProcess(1, 1))
