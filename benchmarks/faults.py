"""Data whose rates never change, but which break another assumption of the model.

Each function takes a random generator, and returns the tree to fit on and the alignment.
"""

import io
import itertools

import numpy as np
from random_trees import SUBSTITUTION, random_tree
from scipy.linalg import expm

import dendropy_cir as dc

N_TAXA, N_SITES = 24, 20_000
GAMMA = "+GC{0.5}"
RATES = dc.Gamma(0.5, 32).chain().rates
_CODE = "KNKNTTTTRSRSIIMIQHQHPPPPRRRRLLLLEDEDAAAAGGGGVVVV*Y*YSSSS*CWCLFLF"  # AAA, AAC, ...


def rows_of(chars):
    return {taxon.label: np.array(list(str(row))) for taxon, row in chars.items()}


def matrix_of(rows):
    return dc.read_alignment(io.StringIO("".join(f">{k}\n{''.join(v)}\n" for k, v in rows.items())))


def rearranged(tree, rng, among):
    """A copy with an interchange at three of its shortest inner branches."""
    tree = tree.clone(1)
    tree.deroot()
    inner = sorted(tree.internal_nodes(exclude_seed_node=True), key=lambda node: node.edge.length)
    for index in rng.permutation(among)[:3]:
        node = inner[index]
        parent, child, other = node.parent_node, node.child_nodes()[0], node.sibling_nodes()[0]
        parent.add_child(node.remove_child(child))
        node.add_child(parent.remove_child(other))
    return tree


def evolved(tree, matrix_above, frequencies, n_sites, rng):
    """The leaves' states, under lasting gamma rates and a Q for each branch."""
    rates = rng.integers(len(RATES), size=n_sites)
    states = {tree.seed_node: rng.choice(len(frequencies), n_sites, p=frequencies)}
    for node in itertools.islice(tree.preorder_node_iter(), 1, None):
        chances = expm(RATES[:, None, None] * node.edge.length * matrix_above(node)).cumsum(axis=2)
        below = chances[rates, states[node.parent_node], :-1]
        states[node] = (below < rng.random((n_sites, 1))).sum(axis=1)
    return {leaf.taxon.label: states[leaf] for leaf in tree.leaf_node_iter()}


def wrong_tree(rng):
    tree = random_tree(N_TAXA, rng)
    return rearranged(tree, rng, 3), dc.simulate(tree, SUBSTITUTION + GAMMA, N_SITES, rng=rng)


def conflicting_genes(rng):
    tree = random_tree(N_TAXA, rng)
    trees = (rearranged(tree, rng, 8) for _ in range(10))
    genes = [
        rows_of(dc.simulate(each, SUBSTITUTION + GAMMA, N_SITES // 10, rng=rng)) for each in trees
    ]
    return tree, matrix_of(
        {name: np.concatenate([gene[name] for gene in genes]) for name in genes[0]}
    )


def gc_rich_clade(rng):
    tree = random_tree(N_TAXA, rng)
    top = min(tree.internal_nodes(), key=lambda node: abs(len(node.leaf_nodes()) - N_TAXA / 3))
    clade = set(top.preorder_iter())
    usual, rich = (dc.HKY(4, [0.5 - gc / 2, gc / 2, gc / 2, 0.5 - gc / 2]) for gc in (0.4, 0.7))
    states = evolved(
        tree,
        lambda node: (rich if node in clade else usual).rate_matrix(),
        usual.frequencies,
        N_SITES,
        rng,
    )
    return tree, matrix_of({name: np.array(list("ACGT"))[row] for name, row in states.items()})


def codon_positions(rng):
    tree, positions = random_tree(N_TAXA, rng), []
    for speed, model in (
        (0.5, "HKY{2}+F{0.28,0.22,0.32,0.18}+GC{0.4}"),
        (0.2, "HKY{1.5}+F{0.3,0.22,0.17,0.31}+GC{0.3}"),
        (2.3, "HKY{8}+F{0.15,0.38,0.3,0.17}+GC{2}"),
    ):
        stretched = tree.clone(1)
        stretched.scale_edges(speed)
        positions.append(rows_of(dc.simulate(stretched, model, N_SITES // 3, rng=rng)))
    return tree, matrix_of(
        {k: np.column_stack([p[k] for p in positions]).ravel() for k in positions[0]}
    )


def protein(matrix, n_taxa, n_sites, rng):
    """Under +C60 each site has one of 60 published profiles, most of which keep to a few states."""
    tree = random_tree(n_taxa, rng)
    return tree, dc.simulate(tree, matrix + "+GC{0.8}", n_sites, rng=rng)


def codon_model(rng):
    """With κ = 4 and ω = 0.2."""
    codons = ["".join(each) for each in itertools.product("ACGT", repeat=3)]
    sense = [(codon, acid) for codon, acid in zip(codons, _CODE, strict=True) if acid != "*"]
    matrix = np.zeros((61, 61))
    for (i, (first, acid)), (j, (second, other)) in itertools.permutations(enumerate(sense), 2):
        changes = [{a, b} for a, b in zip(first, second, strict=True) if a != b]
        if len(changes) == 1:
            transition = changes[0] in ({"A", "G"}, {"C", "T"})
            matrix[i, j] = (4 if transition else 1) * (1 if acid == other else 0.2)
    matrix -= np.diag(matrix.sum(axis=1))
    matrix *= 3 / -matrix.diagonal().mean()
    tree = random_tree(N_TAXA, rng)
    states = evolved(tree, lambda node: matrix, np.full(61, 1 / 61), N_SITES // 3, rng)
    return tree, matrix_of(
        {name: [sense[state][0] for state in row] for name, row in states.items()}
    )


def misread_bases(rng):
    tree = random_tree(N_TAXA, rng)
    rows = rows_of(dc.simulate(tree, SUBSTITUTION + GAMMA, N_SITES, rng=rng))
    for row in rows.values():
        wrong = rng.random(N_SITES) < 4 / 3 / 200  # a quarter of the draws give the same base
        row[wrong] = rng.choice(list("ACGT"), wrong.sum())
    return tree, matrix_of(rows)


def unlike_genes(rng, drift, n_genes=30, n_sites=500):
    """Genes, each with its own speed and gamma of lasting rates. Also gives the partitions."""
    tree, genes = random_tree(16, rng), []
    for _ in range(n_genes):
        stretched = tree.clone(1)
        stretched.scale_edges(rng.lognormal(0, 0.5))
        factors = dc.Gamma(rng.lognormal(np.log(0.5), 0.7), 8).chain().rates
        lasting = dc.FreeRates(8, weights=[1] * 8, rates=factors)
        model = f"{SUBSTITUTION}{lasting}+CIR{{2,{drift}}}"
        genes.append(rows_of(dc.simulate(stretched, model, n_sites, rng=rng)))
    lines = (f"DNA, g{n} = {n * n_sites + 1}-{(n + 1) * n_sites}\n" for n in range(n_genes))
    chars = matrix_of({name: np.concatenate([gene[name] for gene in genes]) for name in genes[0]})
    return tree, chars, dc.read_partitions(io.StringIO("".join(lines)))


# Each of these takes a tree, the rows of its alignment and a generator, and spoils one of them.


def collapse_half(tree, rows, rng):
    tree.deroot()
    inner = tree.internal_nodes(exclude_seed_node=True)
    for index in rng.permutation(len(inner))[: (len(inner) + 1) // 2]:
        inner[index].edge.collapse(adjust_collapsed_head_children_edge_lengths=True)


def swap_leaves(tree, rows, rng):
    leaves = tree.leaf_nodes()
    first = leaves[rng.integers(len(leaves))]
    others = [leaf for leaf in leaves if leaf.parent_node is not first.parent_node]
    second = others[rng.integers(len(others))]
    first.taxon, second.taxon = second.taxon, first.taxon


def shift_frame(tree, rows, rng):
    name = rng.choice(list(rows))
    rows[name] = np.append(np.delete(rows[name], rng.integers(len(rows[name]))), "-")


def reverse_sequence(tree, rows, rng):
    name = rng.choice(list(rows))
    rows[name] = np.array(list("".join(rows[name][::-1]).translate(str.maketrans("ACGT", "TGCA"))))


def make_pseudogene(tree, rows, rng):
    """One sequence goes on for 0.4 substitutions a site, at one rate for all sites."""
    row = rows[rng.choice(list(rows))]
    redrawn = rng.random(len(row)) < -np.expm1(-0.4 * 4 / 3)
    row[redrawn] = rng.choice(list("ACGT"), redrawn.sum())


def leave_alone(tree, rows, rng):
    pass
