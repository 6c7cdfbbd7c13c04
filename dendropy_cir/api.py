"""Every public name. The package loads this on first use, so that the command starts at once."""

from dendropy_cir.common.errors import AccuracyWarning, InputError, InputWarning
from dendropy_cir.data.calibrations import Calibration, read_calibrations
from dendropy_cir.data.hessian import Hessian, read_hessian
from dendropy_cir.data.partitions import Partitions, read_partitions
from dendropy_cir.data.read import read_alignment, read_trees
from dendropy_cir.dating.plots.calibrations import plot_calibrations
from dendropy_cir.dating.plots.chronogram import plot_chronogram
from dendropy_cir.dating.result import Dates
from dendropy_cir.dating.run import date
from dendropy_cir.fitting.profiles import Interval
from dendropy_cir.fitting.selection.contest import ModelCandidate
from dendropy_cir.genes.plots import plot_gene, plot_gene_map
from dendropy_cir.genes.result import GeneRates, RateShift
from dendropy_cir.genes.run import gene_rates
from dendropy_cir.genes.scan.plots import plot_gene_trait, plot_qq, plot_volcano
from dendropy_cir.genes.scan.result import GeneTest
from dendropy_cir.genes.scan.run import gene_test
from dendropy_cir.genes.simulate import simulate_genes
from dendropy_cir.likelihood.methods import Score
from dendropy_cir.models.cir.process import CIRProcess
from dendropy_cir.models.model import Model
from dendropy_cir.models.partitioned import PartitionedModel
from dendropy_cir.models.rates.chain import RateChain
from dendropy_cir.models.rates.continuous import CIR, ContinuousGamma
from dendropy_cir.models.rates.discrete import ConstantRate, Covarion, FreeRates, Galtier, Gamma
from dendropy_cir.models.substitution.named import (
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
from dendropy_cir.models.substitution.paml import read_paml_model
from dendropy_cir.models.substitution.reversible import SubstitutionModel
from dendropy_cir.models.transitions import joint_transition_matrix, transition_matrix
from dendropy_cir.saved import load_result, save_result
from dendropy_cir.scoring.fit.result import Fit
from dendropy_cir.scoring.fit.run import fit
from dendropy_cir.scoring.plot_paths import plot_paths
from dendropy_cir.scoring.plot_profile import plot_profile
from dendropy_cir.scoring.score import TreeLikelihood, score, score_trees
from dendropy_cir.scoring.simulate import simulate
from dendropy_cir.scoring.simulate_clock import simulate_clock
from dendropy_cir.sites.compare.checks import Confirmation, InputChecks
from dendropy_cir.sites.compare.heterotachy import HeterotachyTest
from dendropy_cir.sites.compare.plots import plot_comparison
from dendropy_cir.sites.compare.result import Comparison
from dendropy_cir.sites.compare.run import compare
from dendropy_cir.sites.many_genes.result import GeneComparison, GeneRow
from dendropy_cir.sites.many_genes.run import compare_genes
from dendropy_cir.sites.nodes.ancestors import AncestralStates, ancestral_states
from dendropy_cir.sites.nodes.plots import plot_clade, plot_rate_map, plot_site
from dendropy_cir.sites.nodes.rates_result import SiteRates
from dendropy_cir.sites.nodes.site_rates import site_rates
from dendropy_cir.trees.bootstrap.replicates import Replicates
from dendropy_cir.trees.rank.result import TreeRanking
from dendropy_cir.trees.rank.run import rank_trees
from dendropy_cir.trees.search.result import Search
from dendropy_cir.trees.search.run import search
from dendropy_cir.trees.support.plots import plot_support
from dendropy_cir.trees.support.result import BranchSupport
from dendropy_cir.trees.support.run import branch_support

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
    "BranchSupport",
    "CIRProcess",
    "Calibration",
    "Comparison",
    "Confirmation",
    "ConstantRate",
    "ContinuousGamma",
    "Covarion",
    "Dates",
    "Fit",
    "FreeRates",
    "Galtier",
    "Gamma",
    "GeneComparison",
    "GeneRates",
    "GeneRow",
    "GeneTest",
    "Hessian",
    "HeterotachyTest",
    "InputChecks",
    "InputError",
    "InputWarning",
    "Interval",
    "Model",
    "ModelCandidate",
    "PartitionedModel",
    "Partitions",
    "Poisson",
    "RateChain",
    "RateShift",
    "Replicates",
    "Score",
    "Search",
    "SiteRates",
    "SubstitutionModel",
    "TreeLikelihood",
    "TreeRanking",
    "ancestral_states",
    "branch_support",
    "compare",
    "compare_genes",
    "date",
    "fit",
    "gene_rates",
    "gene_test",
    "joint_transition_matrix",
    "load_result",
    "plot_calibrations",
    "plot_chronogram",
    "plot_clade",
    "plot_comparison",
    "plot_gene",
    "plot_gene_map",
    "plot_gene_trait",
    "plot_paths",
    "plot_profile",
    "plot_qq",
    "plot_rate_map",
    "plot_site",
    "plot_support",
    "plot_volcano",
    "rank_trees",
    "read_alignment",
    "read_calibrations",
    "read_hessian",
    "read_paml_model",
    "read_partitions",
    "read_trees",
    "save_result",
    "score",
    "score_trees",
    "search",
    "simulate",
    "simulate_clock",
    "simulate_genes",
    "site_rates",
    "transition_matrix",
]
