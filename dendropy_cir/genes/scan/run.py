"""``gene_test``: which genes follow a foreground or a trait."""

import math
from concurrent.futures import Executor
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import special

from dendropy_cir.common.arguments import as_generator, checked_choice
from dendropy_cir.common.errors import InputError
from dendropy_cir.common.messages import collected_warnings
from dendropy_cir.common.types import Bools, Floats, Seed
from dendropy_cir.data.arrays import TreeArrays
from dendropy_cir.data.encode import encode_tree
from dendropy_cir.genes.foreground import Foreground, foreground_of, is_unrooted
from dendropy_cir.genes.result import GeneRates
from dendropy_cir.genes.scan import notes, traits
from dendropy_cir.genes.scan.branches import GeneBranches, Unrooted, gene_branches, path_covariance
from dendropy_cir.genes.scan.factors import FactorsJob, LogFactors, log_factors
from dendropy_cir.genes.scan.gene_sets import GeneSets, rows_of_sets, set_answers
from dendropy_cir.genes.scan.lineages import BRANCHES, foreground_lineages, random_lineages
from dendropy_cir.genes.scan.result import PRINTED_FDR, GeneTest, trait_unit
from dendropy_cir.genes.scan.statistics import (
    Counts,
    Question,
    Residuals,
    adjusted,
    answers_to,
    z_of,
)
from dendropy_cir.runs.jobs import check_executor, run_jobs
from dendropy_cir.runs.progress import Progress

_MOST_DRAWS = 2000
# For all genes together, and the fewest: of the question, and of it without each lineage.
_DRAWS, _DRAWS_WITHOUT_ONE = (4_000_000, 500), (1_000_000, 50)
_GENES_TO_CENTRE = 10
_OF_THE_EXCESS = 1 / 3  # of a gene's speed-up on the foreground, that stretches must explain
_GENES_IN_A_JOB = 1000
# Ranks can single out no foreground of under so many branches, or with so few like it.
_FEWEST_RANKED, _FEWEST_ARRANGEMENTS = 3, 1000


def gene_test(
    genes: GeneRates,
    *,
    foreground: Foreground = None,
    branches: str = "all",
    trait: traits.Trait | None = None,
    trait_column: str | None = None,
    gene_sets: GeneSets | None = None,
    rng: Seed = 1,
    executor: Executor | None = None,
    progress: bool | None = None,
) -> GeneTest:
    """Test each gene for another rate on a foreground, or for a rate that follows a trait.

    It needs no sequences, so one fit serves any number of questions. The p-values come from asking
    the same of random foregrounds or traits.

    Parameters
    ----------
    genes
        The result of ``gene_rates``, or of ``load_result``.
    foreground
        The branches to test, as for ``gene_rates``. Without this or a trait, they are those of the
        foreground that ``genes`` has.
    branches
        ``"all"`` of the foreground's branches; the ``"stems"``, on which each of its lineages
        began; or its ``"tips"``.
    trait
        A number for each taxon, as a mapping or as the file of a table. Each gene's rates are set
        beside the trait's changes along the branches. Taxa may be missing.
    trait_column
        The heading of the trait's column, if its table has several.
    gene_sets
        A GMT file, or a mapping from names to lists of genes. Each set is tested as a whole too.
    rng
        A seed or a generator, for the random foregrounds or traits.
    executor
        Runs the factors of blocks of genes, and the tests without each lineage, as jobs.
    progress
        Whether to show progress. The default is a bar at a terminal, and a log elsewhere.

    Returns
    -------
    GeneTest
        Each gene's p-values and factor, and the p-values of any sets.

    Examples
    --------
    >>> import dendropy
    >>> import dendropy_cir as dc
    >>> newick = "((a:{0},b:0.1):0.1,(c:{0},d:0.1):0.1,((e:0.1,f:0.1):0.1,(g:0.1,h:0.1):0.1):0.1);"
    >>> tree, fast = (dendropy.Tree.get(data=newick.format(t), schema="newick") for t in (0.1, 0.6))
    >>> genes = {"usual": dc.simulate(tree, "JC", 500, rng=1)}
    >>> genes["odd"] = dc.simulate(fast, "JC", 500, rng=2)
    >>> rates = dc.gene_rates(tree, genes, "JC", process=dc.CIRProcess(2, 10))
    >>> test = dc.gene_test(rates, foreground=["a", "c"])
    >>> test.names, (test.p_values < 0.01).tolist()
    (('usual', 'odd'), [False, True])
    """
    if not isinstance(genes, GeneRates):
        raise InputError(
            f"expected the result of gene_rates, not {type(genes).__name__}; load_result reads one"
        )
    checked_choice("branches", branches, BRANCHES)
    check_executor(executor)
    seed = int(as_generator(rng).integers(2**63))
    sets = None if gene_sets is None else rows_of_sets(gene_sets, genes.names)
    scan = Scan(genes, seed, executor, Progress(progress), sets)
    if trait is not None:
        if foreground is not None or branches != "all":
            raise InputError("a trait is tested on all branches; test a foreground in another call")
        return scan.of_trait(traits.trait_values(trait, trait_column, scan.tree.taxa))
    if trait_column is not None:
        raise InputError("trait_column chooses a column of the trait's table; give that too")
    if foreground is not None:
        _, chosen = foreground_of(genes.tree, scan.arrays, foreground)
        return scan.of_foreground(chosen[:-1], branches)
    if genes.foreground is None:
        raise InputError("there is nothing to test: give a foreground or a trait")
    return scan.of_foreground(genes.foreground, branches)


class _Convergence(NamedTuple):
    p_values: Floats
    rests_on: tuple[str | None, ...]


@dataclass(frozen=True, eq=False)
class Scan:
    """The genes of one result, ready for any question; and the means to answer it."""

    rates: GeneRates
    seed: int
    executor: Executor | None
    progress: Progress
    sets: dict[str, list[int]] | None = None

    @cached_property
    def arrays(self) -> TreeArrays:
        """The result's tree."""
        with collected_warnings():  # which the fit has given
            return encode_tree(self.rates.tree, for_fitting=True)

    @cached_property
    def tree(self) -> Unrooted:
        """The tree on the taxa that some gene has."""
        present = np.isfinite(self.rates.mean[:, self.arrays.leaves]).any(axis=0)
        return Unrooted.of(self.arrays, np.asarray(present))

    @cached_property
    def genes(self) -> GeneBranches:
        """What each gene shows on its branches."""
        return gene_branches(self.rates, self.arrays, self.tree)

    @property
    def _centres(self) -> bool:
        """Whether the genes are measured from their typical one, and not from given lengths."""
        n_used = len(self.rates.names) - len(self.rates.left_out)
        return self.rates.branch_lengths == "free" and n_used >= _GENES_TO_CENTRE

    def _n_draws(self, total: int, fewest: int) -> int:
        return min(max(total // len(self.rates.names), fewest), _MOST_DRAWS)

    def of_foreground(self, edges: Bools, branches: str) -> GeneTest:
        """Test the foreground of these edges, on all its branches, its stems or its tips."""
        tree, genes = self.tree, self.genes
        lineages = foreground_lineages(tree, edges, branches)
        tested = np.array([lineage.tested for lineage in lineages])
        values = tested.any(axis=0).astype(float)
        rng = np.random.default_rng(self.seed)
        drawn = np.array(random_lineages(tree, lineages, branches, self._n_draws(*_DRAWS), rng))
        n_tested = int(values.sum())
        bounded = n_tested >= _FEWEST_RANKED
        bounded &= math.comb(len(values), n_tested) >= _FEWEST_ARRANGEMENTS
        # The random foregrounds must not see the real one, or a strong gene would hide itself.
        real = Residuals.of(genes, genes.expected > 0, bounded)
        null = Residuals.of(genes, genes.averaged(values) == 0, bounded)
        random = drawn.any(axis=0).astype(float)
        question = Question(
            values, random, real, null, Counts.of(genes), is_foreground=True, centres=self._centres
        )
        with self.progress:
            test, errors = self._answered(question)
            names = tuple(lineage.name for lineage in lineages)
            convergence = self._convergence(question, test.z, names, tested, drawn)
        return replace(
            test,
            convergence_p_values=convergence.p_values,
            rests_on=convergence.rests_on,
            stretches=_stretches_behind(self.rates, test.branch_values > 0),
            branches=branches,
            lineages=names,
            notes=(*notes.on_size(errors, n_tested, bounded, len(names)), *test.notes),
        )

    def of_trait(self, values: Floats) -> GeneTest:
        """Test a trait, given as a value for each of the tree's taxa."""
        tree, genes = self.tree, self.genes
        remarks = []
        if is_unrooted(self.rates.tree):
            directions = traits.directions_from_midpoint(tree)
            remarks.append(notes.ROOTED_AT_MIDPOINT)
        else:
            directions = traits.directions_from_root(tree, self.arrays)
        rng = np.random.default_rng(self.seed)
        trait = traits.trait_changes(tree, directions, values, self._n_draws(*_DRAWS), rng)
        if not trait.changes.any():
            raise InputError("the trait changes only at the root, where it has no direction")
        residuals = Residuals.of(
            genes, genes.averaged(trait.is_known.astype(float)) > 0, bounded=True
        )
        unit = trait_unit(trait.changes)
        question = Question(
            trait.changes / unit,
            trait.random / unit,
            residuals,
            residuals,
            Counts.of(genes),
            is_foreground=False,
            centres=self._centres,
        )
        with self.progress:
            test, _ = self._answered(question)
        changes = tree.on_edges(np.where(trait.is_known, trait.changes, np.nan))
        return replace(test, branch_values=changes, notes=(*remarks, *test.notes))

    def _answered(self, question: Question) -> tuple[GeneTest, Floats]:
        """The test of every gene and set, with nothing of lineages; and the log factors' errors."""
        self.progress.doing("testing the genes")
        answers = answers_to(question)
        n_genes = len(answers.p_values)
        logs = self._log_factors(question.values, answers.z)
        sets = set_answers(list(self.sets.values()), answers) if self.sets else None
        set_p_values = sets.answers.p_values if sets else np.empty(0)
        test = GeneTest(
            names=self.rates.names,
            z=answers.z,
            p_values=answers.p_values,
            adjusted_p_values=adjusted(answers.p_values),
            factors=np.exp(logs.estimates),
            lower=np.exp(logs.lower),
            upper=np.exp(logs.upper),
            statistics=logs.statistics,
            convergence_p_values=np.full(n_genes, np.nan),
            rests_on=(None,) * n_genes,
            stretches=((),) * n_genes,
            branches=None,
            lineages=(),
            branch_values=self.tree.on_edges(question.values),
            set_names=tuple(self.sets or ()),
            set_sizes=sets.sizes if sets else np.empty(0, dtype=int),
            set_z=sets.answers.z if sets else np.empty(0),
            set_p_values=set_p_values,
            set_adjusted_p_values=adjusted(set_p_values),
            notes=tuple(notes.on_all_genes(self.rates, answers, logs.estimates)),
        )
        return test, logs.errors

    def _log_factors(self, values: Floats, z: Floats) -> LogFactors:
        """Each tested gene's log factor, over that of the typical gene if they are centred."""
        covariance = path_covariance(self.rates, self.tree)
        jobs = [
            FactorsJob(self.genes.rows(slice(start, start + _GENES_IN_A_JOB)), values, covariance)
            for start in range(0, len(z), _GENES_IN_A_JOB)
        ]
        blocks = run_jobs(log_factors, jobs, self.executor, self.progress, "blocks of factors")
        logs = LogFactors(*np.where(np.isnan(z), np.nan, np.concatenate(blocks, axis=1)))
        if not self._centres or np.isnan(z).all():
            return logs
        weights = np.exp(-(z**2) / 2) / logs.errors**2  # which leaves out genes that truly differ
        centre = np.nansum(weights * logs.estimates) / np.nansum(weights)
        return logs._replace(
            estimates=logs.estimates - centre, lower=logs.lower - centre, upper=logs.upper - centre
        )

    def _convergence(
        self, whole: Question, z: Floats, names: tuple[str, ...], tested: Bools, drawn: Bools
    ) -> _Convergence:
        """Test the foreground without each lineage in turn, and keep each gene's weakest result."""
        if len(names) < 2:
            return _Convergence(np.full(len(z), np.nan), (None,) * len(z))
        drawn = drawn[:, : self._n_draws(*_DRAWS_WITHOUT_ONE)]
        questions = [
            replace(
                whole,
                values=np.delete(tested, at, axis=0).any(axis=0).astype(float),
                random_values=np.delete(drawn, at, axis=0).any(axis=0).astype(float),
            )
            for at in range(len(names))
        ]
        n_bytes = 7 * whole.residuals.scores.nbytes
        what = "tests without one lineage"
        without = run_jobs(z_of, questions, self.executor, self.progress, what, n_bytes=n_bytes)
        in_direction = np.array(without) * np.where(z < 0, -1, 1)
        weakest = np.minimum(in_direction.min(axis=0), abs(z))  # NaN if the gene has one lineage
        p_values = 2 * special.ndtr(-np.maximum(weakest, 0))
        pairs = zip(in_direction.argmin(axis=0).tolist(), np.isfinite(weakest), strict=True)
        return _Convergence(p_values, tuple(names[at] if known else None for at, known in pairs))


def _stretches_behind(rates: GeneRates, tested: Bools) -> tuple[tuple[str, ...], ...]:
    """For each gene, the tested branches with a stretch, if those make much of its speed-up."""
    by_gene: list[list[int]] = [[] for _ in rates.names]
    for row, edge in sorted(rates._listed_stretches(PRINTED_FDR)):
        if tested[edge]:
            by_gene[row].append(edge)
    lengths = np.array([edge.length or 0.0 for edge in rates.edges])
    for row, edges in enumerate(by_gene):
        if edges:
            relative = rates.relative[row]
            excess = np.nansum((np.maximum(relative - 1, 0) * lengths)[tested])
            outside = [rates._stretches[row, edge].rate_outside for edge in edges]
            # All the edges that a gene joins have its branch's rate.
            spans = [lengths[tested & (relative == relative[edge])].sum() for edge in edges]
            if (relative[edges] - outside) @ spans < _OF_THE_EXCESS * excess:
                edges.clear()
    return tuple(tuple(rates.branch_names[edge] for edge in edges) for edges in by_gene)
