"""Dating from MCMCTree's in.BV."""

import io
import subprocess
from pathlib import Path

import numpy as np
import pytest

import dendropy_cir as dc
from dendropy_cir.data.encode import encode_tree
from dendropy_cir.dating.approximation.hessian import hessian_locus
from dendropy_cir.dating.approximation.surrogate import flat_surrogate
from dendropy_cir.dating.clock.posterior import Posterior, age_prior, packed_clock
from dendropy_cir.models.clock_priors import ClockModel, clock_priors
from tests.support.clocks import DATED, QUICK, assert_same_distribution, clock_data, tree_of
from tests.support.outside import program
from tests.support.running import printed, refusal

UNROOTED = "((a:0.04,b:0):0.05,(c:0.06,d:0.07):0.03,(e:0.12,f:0.9):0.19);"
LENGTHS = np.array([0.05, 0.04, 0, 0.03, 0.06, 0.07, 0.19, 0.12, 0.9])
GRADIENT = np.array([0.1, 0, -300, -0.2, 0, 0, 0, 0.3, 0])
SIZES = np.sqrt(500 / (LENGTHS + 0.02))
HESSIAN = -np.outer(SIZES, SIZES) * (0.1 + 0.9 * np.eye(9))


def file_text(tree=UNROOTED, order=range(9), hessian=HESSIAN):
    def line(numbers):
        return " ".join(f"{number:.10g}" for number in numbers)

    rows = "\n".join(map(line, hessian[np.ix_(order, order)]))
    vectors = f"{line(LENGTHS[order])}\n\n{line(GRADIENT[order])}"
    return f"\n {tree.count(',') + 1}\n\n{tree}\n\n{vectors}\n\n\nHessian\n\n{rows}\n"


def read(text):
    return dc.read_hessian(io.StringIO(text))


def taylor_series(lengths, saturation):
    """dos Reis and Yang's approximation, with the transform's derivatives by differences."""

    def angle(length):
        return 2 * np.arcsin(np.sqrt(saturation * -np.expm1(-length / saturation)))

    def length(angle):
        return -saturation * np.log1p(-(np.sin(angle / 2) ** 2) / saturation)

    at, step = angle(LENGTHS), 1e-4
    first = (length(at + step) - length(at - step)) / (2 * step)
    second = (length(at + step) - 2 * LENGTHS + length(at - step)) / step**2
    away, curvature = (
        angle(lengths) - at,
        HESSIAN * np.outer(first, first) + np.diag(GRADIENT * second),
    )
    return GRADIENT * first @ away + away @ curvature @ away / 2


@pytest.mark.parametrize("saturation", [0.75, 0.95])
@pytest.mark.parametrize(
    ("newick", "branches"),
    [
        (DATED, [[2], [0], [1], [5], [3], [4], [6, 9], [7], [8]]),
        ("(f,(e,((d,c),(b,a))));", [[7], [6], [5], [4], [3], [2], [8], [1], [0, 9]]),
        ("((a,b,(c,d)),(e,f));", [[], [0], [1], [4], [2], [3], [5, 8], [6], [7]]),
    ],
    ids=["as made", "rooted elsewhere", "polytomy"],
)
def test_the_likelihood_is_mcmctrees_taylor_series(newick, branches, saturation):
    """``branches`` has, for each branch of the file, those of the tree that make it up."""
    tree, rng = encode_tree(tree_of(newick), for_fitting=True), np.random.default_rng(1)
    groups, surrogate, _ = hessian_locus(tree, read(file_text())._loci[0], saturation)
    model = ClockModel("strict", clock_priors(None, "strict"))
    with_data, without = (
        Posterior(age_prior(tree, {}, model.priors), packed_clock(model, [groups], [each]))
        for each in (surrogate, flat_surrogate())
    )
    ours, slow = [], []
    for place in rng.normal(0, 0.5, (5, with_data.size)):
        state, ages = with_data.state(place), np.zeros(len(tree.parents))
        ages[np.unique(tree.parents[:-1])] = state.ages
        lengths = state.rates[0] * (ages[tree.parents[:-1]] - ages[:-1])
        ours.append(with_data(place)[0] - without(place)[0])
        slow.append(taylor_series(np.array([lengths[own].sum() for own in branches]), saturation))
    assert np.diff(ours) == pytest.approx(np.diff(slow), rel=1e-4)


@pytest.mark.parametrize(
    "order", [[6, 7, 8, 0, 1, 2, 3, 4, 5], [3, 5, 4, 0, 2, 1, 6, 8, 7]], ids=["root", "all"]
)
def test_iqtree_may_take_a_nodes_children_in_another_order(order):
    (locus,) = read(file_text(order=order))._loci
    assert locus.gradient == pytest.approx(GRADIENT) and locus.hessian == pytest.approx(HESSIAN)


def test_windows_line_ends_and_wrapped_rows_change_nothing():
    (locus,) = read(file_text().replace(" -", "\n-").replace("\n", "\r\n"))._loci
    assert locus.hessian == pytest.approx(HESSIAN)


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        (file_text() + file_text()[:-200], "locus 2: its Hessian needs 9 × 9 numbers"),
        (file_text().partition("Hessian")[0], "it has no Hessian"),
        (file_text().replace("-300", "-nan"), "nan or infinite"),
        (file_text().replace("-300", "-3,5"), "expected a number, not '-3,5'"),
        (file_text().replace("-300", ""), "need 18 numbers"),
        (file_text().replace(" 6\n", " 7\n", 1), "declares 7 taxa"),
        (file_text().replace("f:0.9", "f:0.8"), "not those in the tree"),
        (file_text().replace("f:0.9", "f"), "lacks branch lengths"),
        (file_text().replace("f:", "e:"), "a name of its own"),
        (">a\nACGT\n", "expected the number of taxa and then a tree"),
    ],
    ids=lambda text: text[:25],
)
def test_a_broken_file_is_refused(text, cause):
    with pytest.raises(dc.InputError, match=cause):
        read(text)


@pytest.mark.parametrize(
    ("newick", "cause"),
    [
        ("(((a,c),(b,d)),(e,f));", "another topology, with no branch that sets 'a', 'c' apart"),
        ("(((a,b),c),(e,f));", "taxa that the tree lacks: 'd'"),
        ("(((a,b),(c,d)),(e,(f,g)));", "has these leaves: 'g'"),
    ],
)
def test_a_file_of_another_tree_is_refused(newick, cause):
    with pytest.raises(dc.InputError, match=cause):
        dc.date(tree_of(newick), None, hessian=io.StringIO(file_text()))


def test_its_loci_cannot_share_a_clock():
    with pytest.raises(dc.InputError, match="cannot share a clock"):
        dc.date(tree_of(DATED), None, hessian=read(2 * file_text()), clock_each=False)


@pytest.mark.slow
def test_rows_of_rounding_errors_say_nothing_and_are_named():
    tree, noise = tree_of(DATED), np.random.default_rng(1).normal(0, 1e-13, 9)
    ages = []
    for length in (0.9, 49):
        hessian = HESSIAN.copy()
        hessian[8] = hessian[:, 8] = noise
        text = file_text(hessian=hessian).replace("0.9", str(length), 2)
        with pytest.warns(dc.InputWarning, match="some taxa have no data: 'f'"):
            dates = dc.date(tree, None, hessian=read(text), clock="independent", **QUICK)
        ages.append(dates.ages[:, -2])
    assert_same_distribution(ages[0], ages[1][::4], 100)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::dendropy_cir.InputWarning")
def test_the_result_says_what_it_rests_on_and_is_saved(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("in.BV").write_text(2 * file_text())
    Path("tree.nwk").write_text("(((a,b),(c,d)),(e,(f,g)))'B(1,2)';")
    assert "with -t" in refusal("date", "--hessian", "in.BV")
    text = printed(
        "date", "--hessian", "in.BV", "-t", "tree.nwk", "--prune", "--min-ess", 50, "-o", "out"
    )
    dates = dc.load_result("out.json")
    assert str(dates) == text.rstrip("\n") and "approximation from in.BV" in dates.verdict
    assert (dates.hessian, dates.fit, dates.bias, dates.rejects_strict_clock) == (
        "in.BV",
        *[None] * 3,
    )
    assert list(dates.partition_rates) == ["locus1", "locus2"] and dates.prior_ages is not None


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::dendropy_cir.InputWarning")
def test_the_posterior_is_mcmctrees_from_basemls_file(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    program("baseml")
    with open("loci.phy", "w") as stream:
        for seed, taxa in enumerate(["abcdef", "bcdef"]):
            chars = clock_data(5, 300, seed, "JC")
            stream.write(f"{len(taxa)} 300\n" + "".join(f"{n}  {chars[n]}\n" for n in taxa))
    Path("tree.txt").write_text("6 1\n(((a,b)'B(.15,.25)',(c,d)),(e,f))'B(.8,1.2)';\n")
    settings = (
        "seed = 1\nseqfile = loci.phy\ntreefile = tree.txt\nndata = 2\nclock = 3\nprint = 1\n"
        "BDparas = 1 1 0.1 c\nrgene_gamma = 2 10\nsigma2_gamma = 2 5\n"
        "burnin = 2000\nsampfreq = 40\nnsample = 3000\n"
    )
    for use in ("3", "2 out.BV"):
        Path("mcmctree.ctl").write_text(f"{settings}usedata = {use}\n")
        subprocess.run([program("mcmctree")], capture_output=True, stdin=subprocess.DEVNULL)
    Path("loci.phy").unlink()
    printed("date", "--control", "mcmctree.ctl", "--min-ess", 1500, "-o", "ours")
    ours, theirs = dc.load_result("ours.json"), np.loadtxt("mcmc.txt", skiprows=1)
    own = [draws for name, draws in ours.parameters.items() if "[" in name]
    for draws, other in zip([*ours.ages.T[[4, 2, 0, 1, 3]], *own], theirs.T[1:-1], strict=True):
        assert_same_distribution(draws, other, 600)
