"""One comparison from end to end: check the input, test what passes, and try a preferred tree."""

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import dendropy
import numpy as np

from dendropy_cir.common.messages import listing
from dendropy_cir.common.types import Floats
from dendropy_cir.data.alignments.masks import Stretch, stretch_listing
from dendropy_cir.fitting.fitter import Fitter
from dendropy_cir.fitting.selection.contest import ModelCandidate
from dendropy_cir.models.partitioned import AnyModel
from dendropy_cir.runs.blas import one_blas_thread
from dendropy_cir.scoring.fit.composition import composition_test
from dendropy_cir.scoring.fit.diagnostics import unrelated_rates
from dendropy_cir.scoring.fit.result import Estimate
from dendropy_cir.sites.compare.candidates import Candidates, ComparisonPlan
from dendropy_cir.sites.compare.checks import InputChecks
from dendropy_cir.sites.compare.confirming import confirmation, shows_more
from dendropy_cir.sites.compare.heterotachy import (
    HeterotachyTest,
    Outcome,
    compare_on,
    is_clear,
    lasting_statistic,
)
from dendropy_cir.sites.compare.mending import FEWEST_TAXA, STRONG_GAIN, Subject
from dendropy_cir.trees.search.searcher import Found
from dendropy_cir.trees.searching.broken import MOST_SET_ASIDE

# In log units. A tree that fits worse than another by less can feign a change, but hardly hide one.
_GROSS_MISFIT = 50.0
_MOST_NAMED = 5  # taxa in one message
_N_BASES = 4  # a matrix with more states is one of protein
_FREE_THE_LENGTHS = "the branch lengths were not free, so it could not be mended"


class Examination(NamedTuple):
    """A finished comparison, with the tree and the fitter of the data that were tested."""

    tree: dendropy.Tree
    fitter: Fitter
    candidates: Candidates
    outcome: Outcome
    matrices_tried: tuple[ModelCandidate, ...]


def examine(
    tree: dendropy.Tree,
    fitter: Fitter,
    plan: ComparisonPlan,
    intervals: bool,
    search: Callable[[AnyModel], Found] | None = None,
) -> Examination:
    """Compare the planned models on ``fitter``'s problem, or on the tree that a search finds."""
    if search:
        tree, fitter = search(plan.provisional.for_search)
    candidates, tried = plan.chosen(fitter)
    if candidates.lasting is None:
        outcome = compare_on(fitter, candidates, intervals)
        return Examination(tree, fitter, candidates, outcome, tried)
    checking = _Checking(Subject(tree, fitter, candidates.lasting), was_searched=bool(search))
    broken = checking.subject.unrelated()
    checking.mend(broken.taxa, broken.stretches)
    checking.resolve_polytomies()
    outcome = compare_on(checking.subject.fitter, candidates, intervals)
    while True:
        suspects = _with_unrelated_rates(checking.subject, candidates.lasting, outcome)
        if not checking.mend(suspects, stretches=[]):
            break
        outcome = compare_on(checking.subject.fitter, candidates, intervals)
    if outcome.test and not search:
        tree_was_replaced = checking.confirm(candidates.lasting, outcome.test)
        if tree_was_replaced:
            outcome = compare_on(checking.subject.fitter, candidates, intervals)
    checking.judge_the_matrix(outcome)
    subject = checking.subject
    outcome = outcome._replace(checks=checking.finished())
    return Examination(subject.tree, subject.fitter, candidates, outcome, tried)


class _Checking:
    """The data as they have been mended so far, and the record of that."""

    def __init__(self, subject: Subject, *, was_searched: bool) -> None:
        self.subject = subject
        self.checks = InputChecks()
        self._was_searched = was_searched
        self._n_given = len(subject.leaves.labels)

    def _give_up_on(self, flaw: str) -> None:
        """Record a flaw that cannot be mended, which makes the verdict inconclusive."""
        self.checks = replace(self.checks, unmended=(*self.checks.unmended, flaw))

    def mend(self, taxa: list[str], stretches: list[Stretch]) -> bool:
        """Set these taxa aside and mask these stretches; return whether that changed the data."""
        if self.checks.unmended or not (taxa or stretches):
            return False
        set_aside = (*self.checks.set_aside, *taxa)
        most = min(MOST_SET_ASIDE * self._n_given, self._n_given - FEWEST_TAXA + 1)
        if len(set_aside) > most:
            named = listing(set_aside, _MOST_NAMED)
            self._give_up_on(f"too many sequences are unrelated to the rest: {named}")
            return False
        if not self.subject.can_be_mended:
            named = listing(taxa, _MOST_NAMED) if taxa else stretch_listing(tuple(stretches))
            self._give_up_on(f"a sequence is unrelated to the rest ({named}); {_FREE_THE_LENGTHS}")
            return False
        self.subject = self.subject.without(taxa, stretches)
        if self._was_searched:  # what was broken may have misled the search
            self.subject = self.subject.climbed(keep_clades=False)
        masked = [
            stretch for stretch in (*self.checks.masked, *stretches) if stretch.taxon not in taxa
        ]
        self.checks = replace(self.checks, set_aside=set_aside, masked=tuple(masked))
        return True

    def resolve_polytomies(self) -> None:
        """Resolve any polytomies; with lengths that are not free, see whether they matter."""
        n_unresolved = self.subject.n_unresolved
        if not n_unresolved:
            return
        resolved = self.subject.climbed(keep_clades=True)
        if self.subject.can_be_mended:
            self.subject = resolved
            self.checks = replace(self.checks, n_resolved=n_unresolved)
        # Each added branch gains about one log unit by chance.
        elif resolved.log_likelihood > self.subject.log_likelihood + STRONG_GAIN + n_unresolved:
            self._give_up_on(f"the tree has polytomies that the data reject; {_FREE_THE_LENGTHS}")

    def judge_the_matrix(self, outcome: Outcome) -> None:
        """Distrust drift under a protein matrix that the largest bursts leave far from the data."""
        null = outcome.tested_null
        models = [model for model, _ in null.model.models_and_speeds()]
        names = getattr(null.model, "names", None)
        labels = [f"burst[{name}]" for name in names] if names else ["burst"]
        is_far = [
            label in null.at_bounds and model.substitution.n_states > _N_BASES
            for label, model in zip(labels, models, strict=True)
        ]
        if not (outcome.test and outcome.test.significant):
            return
        share_of_sites_far = null.model.site_shares() @ is_far
        if share_of_sites_far > 0.5:
            self._give_up_on(
                "the matrix is too far from the data for bursts to mend, and what is left can pass "
                "for drift; name no model, and the best matrix is chosen"
            )

    def confirm(self, model: AnyModel, test: HeterotachyTest) -> bool:
        """Test again on any tree that the data strongly prefer.

        Returns whether that tree has replaced the given one, which it does if it shows more drift.
        """
        if self.checks.unmended:
            return False
        self.subject.fitter.reporter.doing("looking for a tree that the data prefer")
        preferred = self.subject.preferred(_GROSS_MISFIT if test.weak else STRONG_GAIN)
        if preferred is self.subject:
            return False
        retest = confirmation(self.subject, preferred, model, test)
        replaces = shows_more(retest, test) and self.subject.can_be_mended
        if replaces:
            self.subject = preferred
            retest = replace(retest, given_statistic=test.statistic)
        elif shows_more(retest, test):
            self._give_up_on(f"your tree may hide the drift; {_FREE_THE_LENGTHS}")
        self.checks = replace(self.checks, confirmation=retest)
        return replaces

    def finished(self) -> InputChecks:
        """The record, with the taxa that were tested and the test of their composition."""
        problem = self.subject.problem
        patterns = [partition.patterns for partition in problem.partitions]
        p_values, odd_clade = composition_test(problem.tree, patterns)
        taxa = problem.tree.labels
        return replace(self.checks, taxa=taxa, composition=p_values, odd_clade=odd_clade)


@one_blas_thread()
def _with_unrelated_rates(subject: Subject, model: AnyModel, outcome: Outcome) -> list[str]:
    """The sequences whose site rates are unrelated to their neighbours', as in a pseudogene.

    The suspects are those under +G4. One may be only a long branch with ordinary drift, so it must
    also be unrelated under both tested fits, or else be the main sign of drift in the data.
    """
    main_suspect = subject.most_unrelated_rates()
    if main_suspect is None:
        return []
    suspects = subject.with_unrelated_rates()
    for fit in (outcome.tested_null, outcome.tested_alternative):
        if suspects:
            confirmed = unrelated_rates(subject.problem, fit.model, _lengths(subject, fit))
            suspects = [name for name in suspects if name in confirmed]
    if not suspects and _drift_rests_on(main_suspect, subject, model, outcome):
        return [main_suspect]
    return suspects


def _drift_rests_on(taxon: str, subject: Subject, model: AnyModel, outcome: Outcome) -> bool:
    """Whether the test is significant, and loses over half its statistic without this sequence."""
    if not (outcome.test and outcome.test.significant):
        return False
    half_statistic = outcome.test.statistic / 2
    whole_sequence = Stretch(taxon, 1, int(subject.problem.site_numbers.max()))
    others = subject.without(taxa=[], masks=[whole_sequence])
    null, drifting = (
        others.fitter.optimiser.point(fit.model, np.empty(0), _lengths(subject, fit))
        for fit in (outcome.tested_null, outcome.tested_alternative)
    )
    lead = drifting.log_likelihood - null.log_likelihood
    if 2 * lead > half_statistic and is_clear(lead, model):  # even without a new fit
        return False
    return lasting_statistic(others.fitter, model) < half_statistic


def _lengths(subject: Subject, fit: Estimate) -> Floats:
    """A fit's branch lengths, in the order of the subject's topology."""
    return subject.problem.topology.lengths(fit._lengths)
