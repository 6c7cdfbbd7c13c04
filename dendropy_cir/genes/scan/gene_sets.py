"""Whether the genes of a set follow the question more than the other genes do."""

import os
from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence
from typing import Any, NamedTuple, TypeAlias

import numpy as np
from scipy import special

from dendropy_cir.common.errors import InputError
from dendropy_cir.common.messages import listing, shown
from dendropy_cir.common.types import Floats, Ints
from dendropy_cir.formats.source import Source
from dendropy_cir.formats.traits import parse_gene_sets
from dendropy_cir.genes.scan.statistics import Answers, pooled_p_values

GeneSets: TypeAlias = Mapping[str, Iterable[str]] | str | os.PathLike[str]
FEWEST_IN_A_SET = 2


def rows_of_sets(gene_sets: Any, names: Sequence[str]) -> dict[str, list[int]]:
    """The rows of each set's genes. A name matches in any case, unless one matches as written."""
    if isinstance(gene_sets, str | os.PathLike):
        source = Source(gene_sets)
        with source.named_in_errors():
            gene_sets = parse_gene_sets(source.text)
    if not isinstance(gene_sets, Mapping) or not gene_sets:
        raise InputError("gene_sets must be a GMT file, or a mapping from names to lists of genes")
    exact = {name: [row] for row, name in enumerate(names)}
    folded = defaultdict(list)
    for row, name in enumerate(names):
        folded[name.casefold()].append(row)
    sets, members = {}, []
    for name, genes in gene_sets.items():
        if isinstance(genes, str) or not isinstance(genes, Iterable):
            raise InputError(f"the set {shown(str(name))} must be a list of genes, not {genes!r}")
        members = list(map(str, genes))
        rows = (exact.get(gene) or folded.get(gene.casefold(), []) for gene in members)
        sets[str(name)] = sorted({row for matches in rows for row in matches})
    if not any(sets.values()):
        raise InputError(
            f"no set has any of the genes: the sets have names such as {listing(members, 3)}, and "
            f"the genes such as {listing(names, 3)}"
        )
    return sets


class SetAnswers(NamedTuple):
    """For each set, its number of tested genes, and the test of their mean score."""

    sizes: Ints
    answers: Answers


def set_answers(sets: Sequence[list[int]], genes: Answers) -> SetAnswers:
    """Test each set on the genes' own draws, which keeps any correlation among its genes.

    In each draw a gene's score is the normal deviate of its rank among the genes. So neither what
    all genes share nor one extreme gene makes a set stand out.
    """
    from scipy.sparse import csr_array  # slow to import
    from scipy.stats import rankdata

    columns = np.column_stack([genes.statistics, genes.random])
    is_known = np.isfinite(columns)
    n_genes = is_known.sum(axis=0).clip(1)
    ranks = rankdata(np.where(is_known, columns.round(9), np.inf), axis=0)
    columns = special.ndtri(np.where(is_known, (ranks - 0.5) / n_genes, 0.5))
    columns = (columns - columns.sum(axis=0) / n_genes) * is_known
    columns /= np.sqrt((columns**2).sum(axis=0) / n_genes).clip(1e-300)
    starts = np.cumsum([0, *map(len, sets)])
    rows = np.concatenate([np.array(members, dtype=int) for members in sets])
    members = csr_array((np.ones(len(rows)), rows, starts), shape=(len(sets), len(columns)))
    counts = members @ is_known.astype(float)
    variances = counts * (n_genes - counts) / np.maximum(n_genes - 1, 1)
    variances[(counts < FEWEST_IN_A_SET) | (variances == 0)] = np.nan
    sums = members @ columns / np.sqrt(variances)
    random: Floats = sums[:, 1:]
    squares = np.nansum(random**2, axis=1) / np.isfinite(random).sum(axis=1).clip(1)
    spreads = np.sqrt(squares).clip(1e-300)
    # A spread under that of independent genes would be mostly noise, and so magnifies no real set.
    statistics, random = sums[:, 0] / np.maximum(spreads, 1), random / spreads[:, None]
    answers = Answers(statistics, random, pooled_p_values(statistics, random))
    return SetAnswers(counts[:, 0].astype(int), answers)
