"""The pictures of a profile, of a comparison and of sample paths."""

import math
from dataclasses import replace

import numpy as np
import pytest

import dendropy_cir as dc
from tests.project.test_saved import STORED
from tests.support.drawn import assert_legible, close_figures, pyplot  # noqa: F401
from tests.support.outside import ROOT


@pytest.fixture(scope="module")
def comparison():
    tree = dc.read_trees(ROOT / "examples/example.nwk")[0]
    chars = dc.read_alignment(ROOT / "examples/example.fasta", sites="1-300")
    return dc.compare(tree, chars, "HKY{4}", branch_lengths="fixed", intervals=True)


def line(ax, label):
    return next(drawn for drawn in ax.lines if drawn.get_label().startswith(label)).get_xydata()


def shaded(ax):
    (band,) = ax.patches
    return ax.transData.inverted().transform(band.get_window_extent())[:, 0]


def with_profile(fit, best, lower, upper, values, drop):
    profile = tuple((value, fit.log_likelihood - drop(value)) for value in values)
    model = dc.Model(fit.model.substitution, dc.CIR(0.5, best))
    return replace(fit, model=model, intervals={"b": dc.Interval(lower, upper, profile)})


@pytest.mark.slow
def test_the_profile_crosses_the_threshold_at_the_ends_of_the_interval(comparison):
    fit = comparison.fits[-1]
    interval, ax = fit.intervals["b"], dc.plot_profile(fit)
    assert_legible(ax.figure)
    points = np.array(interval.profile) - [0, fit.log_likelihood]
    assert line(ax, "computed") == pytest.approx(points)
    ends, curve = [interval.lower, interval.upper], line(ax, "interpolated").T
    assert np.interp(points[:, 0], *curve) == pytest.approx(points[:, 1])
    assert np.interp(ends, *curve) == pytest.approx([-1.92, -1.92], abs=0.02)
    assert shaded(ax) == pytest.approx(ends)


@pytest.mark.parametrize(
    ("best", "lower", "upper", "values", "drop", "title"),
    [
        (1, 0.6, 1.6, [0.5, 1, 1.7], lambda b: 8 * np.log(b) ** 2, "b = 1 (95%: 0.6 to 1.6)"),
        (0, 0, 0.048, [0, 0.02, 0.05], lambda b: 40 * b, "b = 0 (95%: 0 to 0.048)"),
        (0, 0, math.inf, [0, 1, 1000], lambda b: 0 * b, "b = 0 (95%: 0 to ∞)"),
        (1000, 2, math.inf, [1.5, 3, 9, 40, 1000], lambda b: 4 / b, "b = 1000 (95%: 2 to ∞)"),
    ],
)
def test_few_points_recover_a_known_profile(comparison, best, lower, upper, values, drop, title):
    ax = dc.plot_profile(with_profile(comparison.fits[-1], best, lower, upper, values, drop))
    assert_legible(ax.figure)
    grid, heights = line(ax, "interpolated").T
    assert heights == pytest.approx(-drop(grid), abs=0.07)
    assert ax.get_title("left") == title
    left, right = ax.get_xlim()
    assert left < lower <= best < right
    assert shaded(ax) == pytest.approx([lower, min(upper, right)], abs=1e-9)


def test_a_profile_needs_a_fit_with_intervals(comparison):
    with pytest.raises(dc.InputError, match="intervals=True"):
        dc.plot_profile(comparison.fits[1])
    with pytest.raises(dc.InputError, match="expected the Fit"):
        dc.plot_profile(comparison)


def with_gaps(comparison, gaps, **test):
    fits = [replace(f, log_likelihood=-1e5 - g) for f, g in zip(comparison.fits, gaps, strict=True)]
    test |= {"null": fits[2].name, "alternative": fits[3].name}
    return dc.Comparison(
        tuple(fits), replace(comparison.heterotachy, null_fit=fits[2], fit=fits[3], **test)
    )


def test_gaps_of_a_few_units_show_beside_thousands(comparison):
    gaps = [25000, 0, 5, 2]
    ax = dc.plot_comparison(with_gaps(comparison, gaps, statistic=6.0, p_value=0.0))
    assert_legible(ax.figure)
    assert [label.get_text() for label in ax.get_yticklabels()] == [f.name for f in comparison.fits]
    dots = ax.lines[0].get_xydata()
    assert dots.tolist() == [[gap, row] for row, gap in enumerate(gaps)]
    inches = np.sort(ax.transData.transform(dots)[:, 0]) / ax.figure.dpi
    assert np.diff(inches).min() > 0.2
    assert line(ax, "the test").tolist() == [[2, 2], [5, 2]]
    assert "2ΔlnL = 6.00, p < 1e-300" in ax.get_legend().get_texts()[0].get_text()
    null_row = [text.get_text() for text in ax.texts if text.xy[1] == 2]
    assert null_row == ["5.00", "10.00", "10.00"]


@pytest.mark.parametrize(
    ("p_value", "lower", "title"),
    [
        (0.002, 0.5, "Site rates change along the tree"),
        (0.002, 0.1, "along the tree is weak"),
        (0.04, 0.1, "along the tree is weak (borderline)"),
        (0.3, 0.0, "no evidence that site rates change along the tree"),
    ],
)
def test_the_title_is_the_opening_of_the_verdict(comparison, p_value, lower, title):
    changes = {"p_value": p_value, "weak": lower < 0.2}
    changes["rate_contrast_interval"] = dc.Interval(lower, 1, ())
    changed = replace(comparison, heterotachy=replace(comparison.heterotachy, **changes))
    ax = dc.plot_comparison(changed)
    assert_legible(ax.figure)
    assert ax.get_title("left").endswith(title)
    assert changed.verdict.startswith(ax.get_title("left") + ":")
    assert f"p = {p_value}\nrate contrast" in ax.get_legend().get_texts()[0].get_text()


def test_a_comparison_of_format_1_is_drawn_with_its_own_test():
    ax = dc.plot_comparison(dc.load_result(STORED / "comparison-1.json"))
    assert "+CIR against +GC" in ax.get_legend().get_texts()[0].get_text()


def test_a_comparison_with_no_test_marks_none(comparison):
    ax = dc.plot_comparison(dc.Comparison((replace(comparison.fits[0], name=r"$\my$.dat"),), None))
    assert_legible(ax.figure)
    assert ax.get_legend() is None and len(ax.lines) == 1


def paths(ax):
    return [drawn.get_xydata().T for drawn in ax.lines if drawn.get_linestyle() == "-"]


@pytest.mark.parametrize("covarion", [None, dc.Galtier(0.5, 3), dc.Gamma(1)])
def test_the_lower_panels_integrate_the_upper(covarion):
    axes = dc.plot_paths(dc.CIR(0.5, 2), covarion, length=3, n_paths=2, rng=1)
    assert_legible(axes[0, 0].figure)
    assert [len(paths(ax)) for ax in axes.flat] == [2] * 4
    for (times, rates), (_, integral) in zip(*map(paths, axes[:, 0]), strict=True):
        assert integral[-1] == pytest.approx(np.trapezoid(rates, times))
    for (times, rates), (_, integral) in zip(*map(paths, axes[:, 1]), strict=True):
        assert (times[0], times[-1], integral[0]) == (0, 3, 0)
        assert np.diff(integral) / np.diff(times) == pytest.approx(rates[:-1])
        assert set(rates) <= set(covarion.chain().rates if covarion else [0, 3])


def test_the_default_covarion_has_the_moments_of_the_diffusion():
    axes = dc.plot_paths(dc.CIRProcess(0.5, 2), length=4, n_paths=400, rng=1)
    for ax in axes[0]:
        probes = np.arange(0, 4, 0.5)
        rates = np.array([r[np.searchsorted(t, probes, "right") - 1] for t, r in paths(ax)])
        assert rates.mean() == pytest.approx(1, abs=0.12)
        assert rates.var() == pytest.approx(2, abs=0.5)
        memory = np.corrcoef(rates[:, 1:].ravel(), rates[:, :-1].ravel())[0, 1]
        assert memory == pytest.approx(math.exp(-1), abs=0.08)


def test_paths_follow_the_seed_and_stay_level_at_b_0():
    _, given = pyplot.subplots(2, 2)
    assert (dc.plot_paths(dc.CIR(1, 0), rng=1, ax=given) == given).all()
    assert all(np.ptp(rates) == 0 for ax in given[0] for _, rates in paths(ax))
    same, other = (dc.plot_paths(dc.CIR(1, 0), rng=seed)[0, 0] for seed in (1, 2))
    assert np.array_equal(paths(same), paths(given[0, 0]))
    assert not np.array_equal(paths(same), paths(other))


@pytest.mark.parametrize(
    ("arguments", "keywords", "message"),
    [
        (["JC+CIR"], {}, "expected a CIR"),
        ([dc.CIR(1)], {}, "no value for b"),
        ([dc.CIR(1, 1), "+COV"], {}, "must be a rate model"),
        ([dc.CIR(1, 1), dc.CIR(1, 1)], {}, "not a finite chain"),
        ([dc.CIR(1, 1), dc.Covarion(1000, 1000)], {}, "length of at most 1$"),
        ([dc.CIR(1, 1)], {"length": 0}, "length must be"),
        ([dc.CIR(1, 1)], {"ax": [1, 2]}, "2 × 2"),
    ],
)
def test_mistakes_in_paths_are_named(arguments, keywords, message):
    with pytest.raises(dc.InputError, match=message):
        dc.plot_paths(*arguments, **keywords)
