"""``simulate_genes``: genes that each follow their own rate path along one tree."""

from collections.abc import Iterator, Sequence

import dendropy
import numpy as np

from dendropy_cir.common.arguments import as_generator, checked, checked_count, non_negative
from dendropy_cir.common.errors import InputError
from dendropy_cir.common.types import Seed
from dendropy_cir.models.cir.process import CIRProcess
from dendropy_cir.models.model import Model
from dendropy_cir.scoring.simulate import simulate
from dendropy_cir.scoring.simulate_clock import simulate_clock


def simulate_genes(
    tree: dendropy.Tree,
    model: Model | str,
    n_sites: int,
    process: CIRProcess,
    n_genes: int,
    *,
    speeds: Sequence[float] | None = None,
    branch_variance: float = 0.0,
    volatility_ratio: float = 1.0,
    rng: Seed = None,
) -> tuple[dict[str, dendropy.CharacterMatrix], dict[str, dendropy.Tree]]:
    """Evolve genes down a tree, each along its own path of a CIR process.

    Parameters
    ----------
    tree
        The shared tree, with lengths.
    model
        The model of every gene's sites, with all its values.
    n_sites
        The length of each gene.
    process
        The process of each gene's rate, with b per unit of the tree's lengths.
    n_genes
        How many genes to make.
    speeds
        Each gene's factor on the tree. The default is 1 for all.
    branch_variance
        The variance of an independent gamma factor on each branch of each gene.
    volatility_ratio
        In a third of the genes, that variance and the process's 1/α are multiplied by this ratio;
        and in another third they are divided by it.
    rng
        A seed, a ``random.Random`` or a NumPy generator.

    Returns
    -------
    alignments : dict of dendropy.CharacterMatrix
        The genes, named gene1, gene2 and so on, as ``gene_rates`` takes them.
    trees : dict of dendropy.Tree
        The tree with each gene's true lengths.

    Examples
    --------
    >>> tree = dendropy.Tree.get(data="((a:0.1,b:0.2):0.1,c:0.3,d:0.1);", schema="newick")
    >>> genes, truth = simulate_genes(tree, "LG+G4{1}", 100, CIRProcess(2, 10), 3, rng=1)
    >>> list(genes), genes["gene1"].sequence_size, len(truth["gene1"].leaf_nodes())
    (['gene1', 'gene2', 'gene3'], 100, 4)
    """
    alignments, trees = {}, {}
    genes = gene_trees(tree, process, n_genes, speeds, rng, branch_variance, volatility_ratio)
    for name, gene_tree, generator in genes:
        alignments[name] = simulate(gene_tree, model, n_sites, rng=generator)
        trees[name] = gene_tree
    return alignments, trees


def gene_trees(
    tree: dendropy.Tree,
    process: CIRProcess,
    n_genes: int,
    speeds: Sequence[float] | None,
    rng: Seed,
    branch_variance: float = 0.0,
    volatility_ratio: float = 1.0,
) -> Iterator[tuple[str, dendropy.Tree, np.random.Generator]]:
    """Each gene's name, its tree in substitutions, and the generator for its sites."""
    n_genes = checked_count("n_genes", n_genes, 1, 10**6)
    factors = np.ones(n_genes) if speeds is None else non_negative("speeds", speeds)
    if factors.shape != (n_genes,):
        raise InputError(f"there are {n_genes} genes, and {factors.size} speeds")
    if not isinstance(process, CIRProcess):
        raise InputError(f"process must be a CIRProcess, not {type(process).__name__}")
    branch_variance = float(non_negative("branch_variance", branch_variance))
    if checked("volatility_ratio", volatility_ratio) < 1:
        raise InputError(f"volatility_ratio must be at least 1, not {volatility_ratio}")
    for index, generator in enumerate(as_generator(rng).spawn(n_genes)):
        volatility = 1.0
        if volatility_ratio > 1:
            volatility = volatility_ratio ** int(generator.integers(-1, 2))
        gene_process = CIRProcess(process.alpha / volatility, process.b)
        gene_tree = simulate_clock(tree, gene_process, rate=float(factors[index]), rng=generator)
        if variance := branch_variance * volatility:
            for node in gene_tree.nodes()[1:]:
                node.edge.length *= float(generator.gamma(1 / variance, variance))
        yield f"gene{index + 1}", gene_tree, generator
