"""One comparison from end to end: check the input, test what passes, and confirm a change."""

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import dendropy

from dendropy_cir.analyses.compare.candidates import Candidates, ComparisonPlan
from dendropy_cir.analyses.compare.checks import InputChecks, stretch_listing
from dendropy_cir.analyses.compare.confirming import confirmation
from dendropy_cir.analyses.compare.heterotachy import HeterotachyTest, Outcome, compare_on
from dendropy_cir.analyses.compare.mending import FEWEST_TAXA, STRONG_GAIN, Subject
from dendropy_cir.analyses.fit.composition import composition_test
from dendropy_cir.analyses.fit.diagnostics import unrelated_rates
from dendropy_cir.analyses.fit.result import Estimate
from dendropy_cir.analyses.search.searcher import Found
from dendropy_cir.common.messages import listing
from dendropy_cir.data.alignments.masks import Stretch
from dendropy_cir.fitting.fitter import Fitter
from dendropy_cir.fitting.selection.contest import ModelCandidate
from dendropy_cir.models.partitioned import AnyModel
from dendropy_cir.parallel.blas import one_blas_thread

_MOST_SET_ASIDE = 1 / 3  # of the sequences; with more, it is not clear which are at fault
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
        return Examination(
            tree, fitter, candidates, compare_on(fitter, candidates, intervals), tried
        )
    checking = _Checking(Subject(tree, fitter, candidates.lasting), was_searched=bool(search))
    checking.mend(*checking.subject.unrelated())
    checking.resolve_polytomies()
    outcome = compare_on(checking.subject.fitter, candidates, intervals)
    while checking.mend(_with_unrelated_rates(checking.subject, outcome), []):
        outcome = compare_on(checking.subject.fitter, candidates, intervals)
    checking.judge_the_matrix(outcome)
    if outcome.test and not (outcome.test.weak or search or checking.checks.unmended):
        checking.confirm(candidates.lasting, outcome.test)
    subject = checking.subject
    outcome = outcome._replace(checks=checking.finished())
    return Examination(subject.tree, subject.fitter, candidates, outcome, tried)


class _Checking:
    """The data as they have been mended so far, and the record of that."""

    def __init__(self, subject: Subject, *, was_searched: bool) -> None:
        self.subject, self.checks = subject, InputChecks()
        self._was_searched, self._n_given = was_searched, len(subject.leaves.labels)

    def _give_up_on(self, flaw: str) -> None:
        self.checks = replace(self.checks, unmended=(*self.checks.unmended, flaw))

    def mend(self, taxa: list[str], stretches: list[Stretch]) -> bool:
        """Set these taxa aside and mask these stretches; return whether that changed the data."""
        if self.checks.unmended or not (taxa or stretches):
            return False
        set_aside = (*self.checks.set_aside, *taxa)
        most = min(_MOST_SET_ASIDE * self._n_given, self._n_given - FEWEST_TAXA + 1)
        if len(set_aside) > most:
            self._give_up_on(
                f"too many sequences are unrelated to the rest: {listing(set_aside, 5)}"
            )
            return False
        if not self.subject.can_be_mended:
            named = listing(taxa, 5) if taxa else stretch_listing(tuple(stretches))
            self._give_up_on(f"a sequence is unrelated to the rest ({named}); {_FREE_THE_LENGTHS}")
            return False
        self.subject = self.subject.without(taxa, stretches)
        if self._was_searched:  # what was broken may have misled the search
            self.subject = self.subject.climbed(keep_clades=False)
        masked = [each for each in (*self.checks.masked, *stretches) if each.taxon not in taxa]
        self.checks = replace(self.checks, set_aside=set_aside, masked=tuple(masked))
        return True

    def resolve_polytomies(self) -> None:
        """Resolve any polytomies; with lengths that are not free, see whether they matter."""
        if not (count := self.subject.n_unresolved):
            return
        resolved = self.subject.climbed(keep_clades=True)
        if self.subject.can_be_mended:
            self.subject, self.checks = resolved, replace(self.checks, n_resolved=count)
        # Each added branch gains about one log unit by chance.
        elif resolved.log_likelihood > self.subject.log_likelihood + STRONG_GAIN + count:
            self._give_up_on(f"the tree has polytomies that the data reject; {_FREE_THE_LENGTHS}")

    def judge_the_matrix(self, outcome: Outcome) -> None:
        """Distrust drift under a protein matrix that the largest bursts leave far from the data."""
        null = outcome.tested[0]
        models = [own for own, _ in null.model._partitions()]
        names = getattr(null.model, "names", None)
        labels = [f"burst[{name}]" for name in names] if names else ["burst"]
        far = [
            label in null.at_bounds and own.substitution.n_states > 4
            for label, own in zip(labels, models, strict=True)
        ]
        if outcome.test and outcome.test.significant and null.model._shares() @ far > 0.5:
            self._give_up_on(
                "the matrix is too far from the data for bursts to mend, and what is left can pass "
                "for drift; name no model, and the best matrix is chosen"
            )

    def confirm(self, model: AnyModel, test: HeterotachyTest) -> None:
        """Test again, if the data strongly prefer another tree."""
        self.checks = replace(self.checks, confirmation=confirmation(self.subject, model, test))

    def finished(self) -> InputChecks:
        """The record, with the taxa that were tested and the test of their composition."""
        problem = self.subject.problem
        patterns = [partition.patterns for partition in problem.partitions]
        p_values, odd_clade = composition_test(problem.tree, patterns)
        taxa = problem.tree.labels
        return replace(self.checks, taxa=taxa, composition=p_values, odd_clade=odd_clade)


@one_blas_thread()
def _with_unrelated_rates(subject: Subject, outcome: Outcome) -> list[str]:
    """The sequences whose site rates are unrelated to their neighbours', as in a pseudogene.

    They must be so under +G4, which is quick to see, and under both tested fits, or a long branch
    with ordinary drift would be one.
    """

    def under(fit: Estimate) -> list[str]:
        lengths = subject.problem.topology.lengths(fit._lengths)
        return list(unrelated_rates(subject.problem, fit.model, lengths))

    suspects = subject.with_unrelated_rates()
    for fit in outcome.tested[:2]:
        if suspects:
            confirmed = under(fit)
            suspects = [name for name in suspects if name in confirmed]
    return suspects
