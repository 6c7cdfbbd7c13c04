"""The approximate likelihood, and the estimate of what it does to the ages."""

import io
from dataclasses import replace

import numpy as np
import pytest
from scipy import optimize

import dendropy_cir as dc
from dendropy_cir.data.trees.rooting import rooted_copy
from dendropy_cir.dating.approximation.local_terms import cubic_factors, fitted_terms
from dendropy_cir.dating.approximation.surrogate import rough_surrogate
from dendropy_cir.dating.clock import sequences
from dendropy_cir.dating.clock.correction import Approximation
from dendropy_cir.dating.lengths import fitted_lengths
from dendropy_cir.fitting.fitter import FitOptions, Fitter
from dendropy_cir.fitting.reporter import Reporter
from dendropy_cir.scoring.inputs import Inputs
from tests.support.clocks import DATED, QUICK, clock_data, tree_of

pytestmark = pytest.mark.slow


def run(work, jobs, kind, status):
    return list(map(work, jobs))


@pytest.mark.parametrize(("model", "partitions"), [("HKY+G4", None), ("K80+G4", "codons")])
def test_it_follows_the_likelihood_with_the_models_values_at_their_best(model, partitions):
    inputs = Inputs(clock_data(3, 1500, 2, "HKY{4}+FQ+G4{0.7}"), partitions)
    fitter = Fitter(inputs.problem(rooted_copy(tree_of(DATED)), "free"), FitOptions())
    (locus,) = fitted_lengths(fitter, inputs.model(model), "cir", False, Reporter()).loci
    rng = np.random.default_rng(1)  # the draws lie beside the maximum, as a posterior does
    logs = np.log(locus.lengths) + rng.normal(0, 0.1, 9) + rng.normal(0, 0.1, (40, 1, 9))
    logs += rng.normal(0, 0.05, (40, 1, 1))
    (own,) = Approximation([locus], [rough_surrogate(locus)]).expanded_at(logs, run).surrogates
    best, approximate = [], []
    for row in logs[:8, 0]:
        found = optimize.minimize(
            lambda x, row=row: tuple(-each for each in locus.gradient(x, np.exp(row))[:2]),
            locus.coordinates.start,
            jac=True,
        )
        moves = own.moves(row)
        best.append(-found.fun)
        approximate.append(own.slopes @ moves - moves @ own.curvature @ moves / 2)
    assert np.std(best) > 1 and np.std(np.subtract(best, approximate)) < 0.1


def test_it_holds_along_a_path_that_a_sparse_sequence_barely_divides():
    rows = {taxon.label: str(row) for taxon, row in clock_data(50, 50_000, 2).items()}
    rows["a"] = rows["a"][:30].ljust(50_000, "-")
    text = "".join(f">{label}\n{row}\n" for label, row in rows.items())
    inputs = Inputs(dc.read_alignment(io.StringIO(text)), None)
    fitter = Fitter(inputs.problem(rooted_copy(tree_of(DATED)), "free"), FitOptions())
    (locus,) = fitted_lengths(fitter, inputs.model("HKY"), "cir", False, Reporter()).loci
    tip, stem = locus.groups[[1, 2]]  # of b, and of a and b together
    rng, lengths = np.random.default_rng(1), np.tile(locus.lengths, (40, 1))
    lengths[:, locus.groups[0]], shares = 0.04, rng.uniform(0.2, 0.8, (40, 1))
    lengths[:, [tip, stem]] = locus.lengths[[tip, stem]].sum() * np.hstack([shares, 1 - shares])
    logs = np.log(lengths)[:, None] + rng.normal(0, 0.02, (40, 1, 9))
    first = Approximation([locus], [rough_surrogate(locus)]).expanded_at(logs, run)
    second = first.expanded_at(logs, run)
    without, summed = (each.spreads(each.checked(logs, 40, run))[0] for each in (first, second))
    (sums,) = (own.sums - np.eye(9) for own in second.surrogates)
    assert np.count_nonzero(sums) == 1
    assert sums[tip, stem] + sums[stem, tip] == pytest.approx(1, abs=0.1)
    assert summed < 0.2 and without > 1


def test_local_terms_are_found_from_gradients_despite_wild_draws():
    rng = np.random.default_rng(1)
    logs, factors = rng.normal(-3, 0.3, (300, 8)), cubic_factors(np.cov(rng.normal(size=(8, 20))))
    true = fitted_terms(factors, logs, 0 * logs)._replace(
        coefficients=rng.normal(0, 0.1, len(factors))
    )
    values, gradients = true.at(logs)
    gradients[:3] += 1000
    assert np.std(fitted_terms(factors, logs, gradients).at(logs)[0] - values) < 0.07 * values.std()


def test_local_terms_take_up_most_of_the_error_on_a_short_locus():
    inputs = Inputs(clock_data(3, 120, 2), None)
    fitter = Fitter(inputs.problem(rooted_copy(tree_of(DATED)), "free"), FitOptions())
    (locus,) = fitted_lengths(fitter, inputs.model("JC"), "cir", False, Reporter()).loci
    rng = np.random.default_rng(1)
    fitted, others = np.log(locus.lengths + 0.02) + rng.normal(0, 0.6, (2, 96, 1, 9))
    plain = Approximation([locus], [rough_surrogate(locus)]).expanded_at(fitted, run)
    corrected = plain.refitted(plain.checked(fitted, 96, run))
    before, after = (each.spreads(each.checked(others, 96, run))[0] for each in (plain, corrected))
    assert after < 0.5 * before


def test_the_bias_of_a_wrong_approximation_is_reported_and_then_removed(monkeypatch):
    arguments = tree_of(DATED), clock_data(20, 1000, 1), "HKY"
    options = QUICK | {"min_ess": 4000, "clock": "independent", "priors": {"sigma2": 0.01}}
    right, refitted = dc.date(*arguments, **options), Approximation.refitted

    def spoiled(self, checked):
        """Tilt the last fit before the first draws."""
        approximation = refitted(self, checked)
        (own,), is_spoiled = approximation.surrogates, len(approximation.truths[0].gradients) == 96
        tilt = is_spoiled * np.sqrt(own.curvature.diagonal()) * (np.arange(9) < 2) / 2
        return replace(approximation, surrogates=[own._replace(slopes=own.slopes + tilt)])

    monkeypatch.setattr(Approximation, "refitted", spoiled)
    mended = dc.date(*arguments, **options)
    monkeypatch.setattr(sequences, "_MOST_TRIES", 1)
    with pytest.warns(dc.AccuracyWarning, match="too far from the true one"):
        wrong = dc.date(*arguments, **options)
    sds = right.ages.std(axis=0)[:-1]
    moved = (wrong.ages.mean(axis=0) - right.ages.mean(axis=0))[:-1] / sds
    assert right.converged and abs(right.bias[:-1] / sds).max() < 0.02 and not wrong.converged
    assert moved[0] > 0.4 and wrong.bias[:-1] / sds == pytest.approx(moved, abs=0.1)
    left = (mended.ages.mean(axis=0) - right.ages.mean(axis=0))[:-1] / sds
    assert mended.converged and abs(left).max() < 0.08
