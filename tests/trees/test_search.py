"""The search: what it finds, what it reports, and on what odd input."""

import itertools
import math
import pickle
from concurrent.futures import ThreadPoolExecutor

import pytest

import dendropy_cir as dc
from dendropy_cir.data.write import newick
from dendropy_cir.trees.search import explore
from tests.support.outside import shared
from tests.support.twins import (
    HKY,
    chars_of,
    labels_of,
    prepare,
    random_tree,
    rows_of,
    side_of,
    splits_of,
    tree_of,
)

pytestmark = pytest.mark.slow

TRUE = tree_of("((t0:.1,t1:.3):.1,(t2:.2,(t3:.1,t4:.2):.1):.1,(t5:.3,(t6:.1,t7:.1):.1):.1);")
WRONG = "((t0,t7),(t2,(t5,t4)),(t3,(t6,t1)));"


@pytest.fixture(scope="module")
def chars():
    return dc.simulate(TRUE, HKY + "+CIR{0.5,1}", 600, rng=1)


def all_topologies(labels):
    texts = ["({},{},{})".format(*labels)]
    for label in labels[3:]:
        grown = []
        for text in texts:
            starts, spans = [], []
            for place, letter in enumerate(text[1:-1], 1):
                if letter == "(":
                    starts.append(place)
                elif letter != ",":
                    spans.append((starts.pop() if letter == ")" else place, place + 1))
            grown += [f"{text[:a]}({text[a:b]},{label}){text[b:]}" for a, b in spans]
        texts = grown
    return [tree_of(text + ";") for text in texts]


@pytest.mark.parametrize(
    ("labels", "count", "model"), [("abcdefg", 945, "JC"), ("abcde", 15, "JC+CIR{0.3,1}")]
)
def test_it_finds_the_best_of_all_trees(labels, count, model):
    source = random_tree(len(labels), 1, 0.4)
    rows = rows_of(dc.simulate(source, "JC+CIR{0.3,1}", 80, rng=2))  # little signal
    chars, trees = chars_of(dict(zip(labels, rows.values(), strict=True))), all_topologies(labels)
    assert len({frozenset(splits_of(tree)) for tree in trees}) == count
    values = [dc.fit(tree, chars, model, progress=False).log_likelihood for tree in trees]
    for start in (None, trees[values.index(min(values))]):
        found = dc.search(start, chars, model, rng=1)
        assert found.log_likelihood == pytest.approx(max(values), abs=0.005)


def test_moves_are_accepted_under_the_model_asked_for():
    tree = tree_of("((a:0.9,b:0.05):0.03,c:0.9,d:0.05);")
    chars = dc.simulate(tree, "JC+COV{0.1,0.1}", 20_000, rng=1)
    assert splits_of(dc.search(None, chars, "JC+G4", rng=1).tree) != splits_of(tree)
    assert splits_of(dc.search(None, chars, "JC+COV{0.1,0.1}", rng=1).tree) == splits_of(tree)


@pytest.mark.parametrize(
    ("model", "partitions"),
    [("HKY+I+G4", None), ("HKY+R2+CIR", None), ("HKY+GAL3", None), ("HKY+CIR", "codons")],
)
def test_the_result_is_a_fit_with_the_clades_gained_and_lost(chars, model, partitions):
    start = tree_of(WRONG)
    before = start.as_string("nexus"), chars.as_string("nexus")
    found = dc.search(start, chars, model, partitions=partitions, rng=1)
    assert (start.as_string("nexus"), chars.as_string("nexus")) == before
    assert isinstance(found, dc.Fit) and splits_of(found.tree) == splits_of(TRUE)
    assert found.tree.taxon_namespace is start.taxon_namespace
    scored = dc.score(found.tree, chars, found.model)
    assert scored.site_log_likelihoods == pytest.approx(found.site_log_likelihoods, abs=1e-3)
    own, best = (dc.fit(tree, chars, model, partitions=partitions) for tree in (start, TRUE))
    assert found.log_likelihood > best.log_likelihood - 0.01
    assert found.n_parameters == best.n_parameters
    assert found.gain == pytest.approx(found.log_likelihood - own.log_likelihood)
    gained, lost = ({side_of(c, labels_of(TRUE)) for c in x} for x in (found.gained, found.lost))
    assert (gained, lost) == (splits_of(TRUE), splits_of(start))
    assert "5 gained and 5 lost" in str(pickle.loads(pickle.dumps(found)))


def test_data_without_constant_sites_and_a_profile_mixture():
    for truth, model in (("JC+ASC+G4{1}", "JC+ASC+G4"), ("LG+C10+G4{1}", "LG+C10+G4")):
        chars = dc.simulate(TRUE, truth, 300, rng=1)
        found = dc.search(tree_of(WRONG), chars, model, rng=1, patience=1)
        assert found.log_likelihood > dc.fit(TRUE, chars, model).log_likelihood - 0.01


def test_it_never_ends_below_its_start_though_the_screen_misleads(chars, monkeypatch):
    def to_the_wrong_tree(explorer, effort):
        problem = prepare(wrong, chars)
        leaves = explorer._setting.leaves
        explorer.best = explorer.best._replace(tree=leaves.links(problem, problem.lengths))

    wrong = dc.fit(tree_of(WRONG), chars, "JC").tree
    monkeypatch.setattr(explore.Explorer, "run", to_the_wrong_tree)
    monkeypatch.setattr("dendropy_cir.trees.search.accept.Acceptor.run", lambda _, state: state)
    found = dc.search(TRUE, chars, "HKY+CIR", rng=1)
    assert (found.gain, found.gained, found.lost) == (0, (), ())
    assert "is the best that was found" in str(found)


@pytest.mark.parametrize(
    "text", ["(t0,t1,t2,t3,t4,t5,t6,t7);", "(((t0),t1,t7),((t2,t3,t4,t5,t6)));"]
)
def test_polytomies_are_resolved(chars, text):
    found = dc.search(tree_of(text), chars, "HKY+G4", rng=1)
    assert splits_of(found.tree) == splits_of(TRUE)
    assert (len(found.gained), len(found.lost)) == (5, len(splits_of(tree_of(text))))


def test_a_root_is_kept_if_its_branch_lasts(chars):
    kept = dc.search(tree_of("[&R] ((t6,t7),(t0,(t2,(t1,(t3,(t4,t5))))));"), chars, "JC", rng=1)
    assert kept.tree.is_rooted
    assert sorted(len(child.leaf_nodes()) for child in kept.tree.seed_node.child_nodes()) == [2, 6]
    gone = dc.search(tree_of("[&R] ((t6,t0),(t7,(t2,(t1,(t3,(t4,t5))))));"), chars, "JC", rng=1)
    assert not gone.tree.is_rooted and "left unrooted" in gone.notes[-1]


@pytest.mark.parametrize("n_taxa", [2, 3, 4])
def test_few_taxa(chars, n_taxa):
    rows = dict(zip("abcd", itertools.islice(rows_of(chars).values(), n_taxa), strict=False))
    trees = all_topologies(list(rows)) if n_taxa > 2 else [tree_of("(a,b);")]
    best = max(dc.fit(tree, chars_of(rows), "HKY").log_likelihood for tree in trees)
    for start in (None, *trees):
        found = dc.search(start, chars_of(rows), "HKY", rng=1)
        assert found.log_likelihood == pytest.approx(best, abs=1e-3)


def test_identical_sequences_stay_together_and_ties_cost_no_clade(chars):
    rows = rows_of(chars)
    more = chars_of(rows | dict.fromkeys("xyz", rows["t3"]))
    found = dc.search(None, more, "JC", rng=1)
    assert {"t3", "x", "y", "z"} in splits_of(found.tree)
    assert "2 of the 8 inner branches came out at length zero" in found.notes[-1]
    assert found.log_likelihood == pytest.approx(dc.fit(TRUE, chars, "JC").log_likelihood, abs=0.01)
    for twins in ("((t3,x),(y,z))", "(((y,x),t3),z)"):
        own = tree_of(WRONG.replace("t3", twins))
        lost = dc.search(own, more, "JC", rng=1).lost
        assert lost and not any(set(clade) <= {"t3", "x", "y", "z"} for clade in lost)


@pytest.mark.parametrize("start", [None, WRONG.replace("t4", "(t4,x)").replace("t0", "t0,y")])
@pytest.mark.filterwarnings("ignore:.*only gaps and unknowns")
def test_sequences_of_nothing_but_gaps(chars, start):
    more = chars_of(rows_of(chars) | {"x": "-" * 600, "y": "N" * 600})
    found = dc.search(start and tree_of(start), more, "JC", rng=1)
    assert sorted(labels_of(found.tree)) == sorted(rows_of(more))
    assert found.log_likelihood == pytest.approx(dc.fit(TRUE, chars, "JC").log_likelihood, abs=0.01)
    assert "only gaps and unknowns" in found.notes[-1]
    assert not {"x", "y"} & {label for clade in found.gained + found.lost for label in clade}


@pytest.fixture(scope="module")
def rugged():
    """So few sites that a search takes several rounds."""
    return dc.simulate(random_tree(28, 4, 0.3), "JC+G4{0.5}", 50, rng=1)


def test_a_seed_gives_one_result_on_any_workers(rugged):
    with ThreadPoolExecutor(3) as pool:
        options = ({}, {"threads": 2}, {"executor": pool})
        trees = {newick(dc.search(None, rugged, "JC", rng=1, **own).tree) for own in options}
    assert len(trees) == 1 and newick(dc.search(None, rugged, "JC", rng=2).tree) not in trees


def test_more_climbs_escape_a_local_maximum(rugged):
    once, often = (
        [dc.search(None, rugged, "JC", rng=seed, patience=n).log_likelihood for seed in range(3)]
        for n in (0, 3)
    )
    gains = [more - one for more, one in zip(often, once, strict=True)]
    assert min(gains) > -0.01 and max(gains) > 0.5


@pytest.mark.parametrize("seed", [1, None])
def test_an_interrupted_search_goes_on_where_it_was(rugged, seed, tmp_path, monkeypatch):
    climbs, attempted, limit = [], explore.attempted, 6

    def counted(attempt):
        if len(climbs) == limit:
            raise KeyboardInterrupt
        climbs.append(attempt.seed)
        return attempted(attempt)

    monkeypatch.setattr(explore, "attempted", counted)
    with pytest.raises(KeyboardInterrupt):
        dc.search(None, rugged, "JC", rng=seed, checkpoint=tmp_path / "steps")
    limit = math.inf
    resumed = dc.search(None, rugged, "JC", rng=seed, checkpoint=tmp_path / "steps")
    assert len(set(climbs)) == len(climbs) > 6 and len({own for own, _ in climbs}) == 1
    if seed:
        assert newick(resumed.tree) == newick(dc.search(None, rugged, "JC", rng=seed).tree)


@pytest.mark.parametrize(
    ("rows", "options", "message"),
    [
        ({"a": "ACGT"}, {}, "at least two sequences"),
        (dict.fromkeys("abcd", "--"), {}, "only gaps"),
        (dict.fromkeys("abcd", "AC"), {"n_climbs": 0}, "n_climbs"),
        (dict.fromkeys("abcd", "AC"), {"patience": -1}, "patience"),
        (dict.fromkeys("abcd", "AC"), {"executor": 2}, "executor"),
    ],
)
def test_bad_input_is_named(rows, options, message):
    with pytest.raises(dc.InputError, match=message):
        dc.search(None, chars_of(rows), "JC", **options)


def test_compare_finds_a_tree_and_says_so(chars):
    found, given = dc.compare(None, chars, "JC", rng=1), dc.compare(TRUE, chars, "JC")
    assert (found.tree_found_under, given.tree_found_under) == ("JC+G4", None)
    assert "No tree was given" in found.verdict and "No tree" not in given.verdict
    assert [fit.log_likelihood for fit in found.fits] == pytest.approx(
        [fit.log_likelihood for fit in given.fits], abs=0.01
    )
    with pytest.raises(dc.InputError, match='no tree was given, so its lengths cannot be "fixed"'):
        dc.compare(None, chars, "JC", branch_lengths="fixed")


def test_each_gene_without_a_tree_gets_its_own(chars):
    other = tree_of(newick(TRUE).replace("t0", "_").replace("t7", "t0").replace("_", "t7"))
    genes = [chars, dc.simulate(other, "JC+G4{1}", 600, rng=1)]
    result = dc.compare_genes(None, genes, ["JC", "JC+R2{0.5,0.5,0.5,1.5}+CIR"], rng=1)
    found = [splits_of(tree_of(row.found_tree)) for row in result.rows]
    assert found == [splits_of(TRUE), splits_of(other)] and "No tree was given" in result.verdict


def test_it_reaches_iqtrees_value_on_a_benchmark():
    chars = dc.read_alignment(shared("data/search/DS4.fasta.gz"))
    assert dc.search(None, chars, "GTR+F+G4", rng=1).log_likelihood > -11984.43 - 2
