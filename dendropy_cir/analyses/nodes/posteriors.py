"""What site rates and ancestral states share: the grids, the invariant class and node names."""

import warnings
from collections import Counter

import dendropy
import numpy as np

from dendropy_cir.common.errors import AccuracyWarning, InputError
from dendropy_cir.common.types import Floats, Ints
from dendropy_cir.likelihood.engine.operators import ChainOperators
from dendropy_cir.likelihood.engine.posteriors import Posteriors, fill_posteriors
from dendropy_cir.likelihood.methods import impossible, list_sites
from dendropy_cir.likelihood.problem import Problem, scaled_system
from dendropy_cir.likelihood.quadrature.birth_death import distance
from dendropy_cir.likelihood.quadrature.refinement import chain_on, refine
from dendropy_cir.models.model import Model
from dendropy_cir.models.rates.chain import RateChain
from dendropy_cir.models.rates.continuous import ContinuousRates
from dendropy_cir.parallel.blas import one_blas_thread

_TOLERANCE = 1e-4


def posteriors(problem: Problem, model: Model, out: Posteriors) -> Floats:
    """Fill ``out``, and return each pattern's log-likelihood."""
    model._require_values()
    system, lengths = scaled_system(model), problem.topology.lengths(problem.tree.lengths)
    chains: list[tuple[RateChain, Ints]]
    with one_blas_thread():
        if isinstance(model.rates, ContinuousRates):
            refined = refine(problem, system, model.rates.process, lengths, _TOLERANCE)
            variable = refined.values
            misses = distance(refined.history, variable)
            rungs = misses.argmin(axis=0)
            chains = [
                (chain_on(refined.grids[rung], model.rates.process), np.flatnonzero(rungs == rung))
                for rung in np.unique(rungs)
            ]
            if (rough := misses.min(axis=0) + refined.errors > 1e-3).any():
                warnings.warn(
                    f"no grid resolves {list_sites(problem, rough)}: its posteriors are unreliable",
                    AccuracyWarning,
                    stacklevel=3,
                )
        else:
            chains = [(model.rates.chain(), problem.everything)]
            operators = ChainOperators(system, chains[0][0], lengths)
            variable = problem.evaluate(operators, problem.everything)
        if not np.isfinite(variable).all():
            raise InputError(
                f"there is no posterior: {impossible(problem, ~np.isfinite(variable))}"
            )
        for chain, chosen in chains:
            operators = ChainOperators(system, chain, problem.tree.lengths)
            fill_posteriors(out, problem.tree, problem.patterns, operators, chosen)
    _mix_in_invariant_sites(problem, model, variable, out)
    return problem.with_invariant_sites(model, variable)


def _mix_in_invariant_sites(
    problem: Problem, model: Model, variable: Floats, out: Posteriors
) -> None:
    odds = problem.log_invariant_odds(model)
    if odds is None:
        return
    share = np.exp(variable - np.logaddexp(variable, odds))
    if out.rate_moments is not None:
        out.rate_moments[:] *= share * model._rate_scale ** np.array([1, 1, 2])[:, None, None]
    if out.states is not None:
        fixed = problem.constant_states * model.substitution.frequencies
        fixed /= np.maximum(fixed.sum(axis=1, keepdims=True), 1e-300)
        out.states[:] = share[:, None] * out.states + (1 - share[:, None]) * fixed


def node_names(tree: dendropy.Tree, leaf_labels: tuple[str, ...]) -> list[str]:
    """A distinct name for each node, in postorder.

    An inner node keeps a label that is a name, not a support value; the others become Node1,
    Node2 and so on, from the root.
    """
    inner = list(tree.preorder_internal_node_iter())
    labels = [str((node.taxon.label if node.taxon else node.label) or "") for node in inner]
    uses = Counter([*labels, *leaf_labels])
    names = dict(zip(tree.leaf_node_iter(), leaf_labels, strict=True))
    for number, (node, label) in enumerate(zip(inner, labels, strict=True), 1):
        if not (label[:1].isalpha() and uses[label] == 1):
            label = f"Node{number}"
            while label in uses:
                label += "x"
        names[node] = label
    return [names[node] for node in tree.postorder_node_iter()]
