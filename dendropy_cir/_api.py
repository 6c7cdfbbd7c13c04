"""Every public name. The package loads this on first use, so that the command starts at once."""

from dendropy_cir._errors import AccuracyWarning, InputError, InputWarning
from dendropy_cir.analysis.ancestors import AncestralStates, ancestral_states
from dendropy_cir.analysis.compare import Comparison, compare
from dendropy_cir.analysis.estimate import Fit
from dendropy_cir.analysis.fit import fit
from dendropy_cir.analysis.gene_rows import GeneComparison, GeneRow
from dendropy_cir.analysis.genes import compare_genes
from dendropy_cir.analysis.heterotachy import HeterotachyTest
from dendropy_cir.analysis.profile import Interval
from dendropy_cir.analysis.rank import rank_trees
from dendropy_cir.analysis.ranking import TreeRanking
from dendropy_cir.analysis.score import TreeLikelihood, score, score_trees
from dendropy_cir.analysis.scoring import Score
from dendropy_cir.analysis.simulate import simulate
from dendropy_cir.analysis.site_rates import SiteRates, site_rates
from dendropy_cir.data.read import read_alignment, read_trees
from dendropy_cir.models.chain import RateChain
from dendropy_cir.models.cir_process import CIRProcess
from dendropy_cir.models.model import Model
from dendropy_cir.models.named import (
    F81,
    GTR,
    HKY,
    JC,
    JTT,
    K80,
    LG,
    SYM,
    TN93,
    WAG,
    Binary,
    Poisson,
)
from dendropy_cir.models.paml import read_paml_model
from dendropy_cir.models.rates import (
    CIR,
    ConstantRate,
    ContinuousGamma,
    Covarion,
    FreeRates,
    Galtier,
    Gamma,
)
from dendropy_cir.models.substitution import SubstitutionModel
from dendropy_cir.models.transitions import joint_transition_matrix, transition_matrix
from dendropy_cir.report.comparison_figure import plot_comparison
from dendropy_cir.report.path_figure import plot_paths
from dendropy_cir.report.profile_figure import plot_profile
from dendropy_cir.report.rate_figures import plot_rate_map, plot_site
from dendropy_cir.report.results import load_result, save_result

__all__ = [
    "CIR",
    "F81",
    "GTR",
    "HKY",
    "JC",
    "JTT",
    "K80",
    "LG",
    "SYM",
    "TN93",
    "WAG",
    "AccuracyWarning",
    "AncestralStates",
    "Binary",
    "CIRProcess",
    "Comparison",
    "ConstantRate",
    "ContinuousGamma",
    "Covarion",
    "Fit",
    "FreeRates",
    "Galtier",
    "Gamma",
    "GeneComparison",
    "GeneRow",
    "HeterotachyTest",
    "InputError",
    "InputWarning",
    "Interval",
    "Model",
    "Poisson",
    "RateChain",
    "Score",
    "SiteRates",
    "SubstitutionModel",
    "TreeLikelihood",
    "TreeRanking",
    "ancestral_states",
    "compare",
    "compare_genes",
    "fit",
    "joint_transition_matrix",
    "load_result",
    "plot_comparison",
    "plot_paths",
    "plot_profile",
    "plot_rate_map",
    "plot_site",
    "rank_trees",
    "read_alignment",
    "read_paml_model",
    "read_trees",
    "save_result",
    "score",
    "score_trees",
    "simulate",
    "site_rates",
    "transition_matrix",
]
