"""The tree and the complete model on which ``rates`` and ``ancestors`` work."""

from argparse import Namespace
from contextlib import suppress
from dataclasses import replace
from typing import NamedTuple

import dendropy

from dendropy_cir.cli.executors import workers_for
from dendropy_cir.cli.files import alignment_from, fit_keywords, one_model, read_with_tree
from dendropy_cir.cli.streams import note
from dendropy_cir.common.errors import InputError
from dendropy_cir.common.messages import collected_warnings, warn
from dendropy_cir.data.alignments.masks import with_masks
from dendropy_cir.data.arrays import Alignment
from dendropy_cir.data.encode import encode_tree
from dendropy_cir.data.partitions import load_partitions, partitions_of
from dendropy_cir.data.trees.copies import prune_to
from dendropy_cir.data.trees.labels import match_labels
from dendropy_cir.formats.source import Source
from dendropy_cir.models.partitioned import AnyModel, PartitionedModel
from dendropy_cir.runs.steps import Steps
from dendropy_cir.saved import load_result
from dendropy_cir.scoring.fit.result import Fit, fitted_data
from dendropy_cir.scoring.fit.run import fit
from dendropy_cir.scoring.inputs import Inputs
from dendropy_cir.scoring.score import score
from dendropy_cir.sites.compare.checks import InputChecks, sequence_sentences
from dendropy_cir.sites.compare.result import Comparison
from dendropy_cir.sites.nodes.clade import find_clade

_OTHER = "its model and branch lengths may not suit these. To fit them anew, use -m and -t"
_SAME_LIKELIHOOD = 0.01


class FittedInputs(NamedTuple):
    """The data, with a tree and a model that leave nothing to fit."""

    tree: dendropy.Tree
    alignment: Alignment
    model: AnyModel
    given_tree: dendropy.Tree | None = None  # as it was before any fit that was made here


def fitted_inputs(
    arguments: Namespace, steps: Steps, clade: list[str] | None = None
) -> FittedInputs:
    """The tree, alignment and complete model: from ``--fit``, as given, or fitted now.

    A ``clade`` that is not in the tree is refused before time is spent on such a fit.
    """
    if arguments.fit:
        return _saved_inputs(arguments)
    given = one_model(arguments)
    alignment, tree = read_with_tree(arguments)
    inputs = Inputs(alignment, arguments.partitions)
    request = inputs.request(given)
    model = request.model
    needs_fit = request.is_open or any(
        partition_model.unknowns() for partition_model, _ in model.models_and_speeds()
    )
    if not needs_fit and arguments.branch_lengths in (None, "fixed"):
        return FittedInputs(tree, alignment, inputs.with_speeds(model, inputs.problem(tree)))
    if clade is not None:
        with collected_warnings():  # the fit will give these warnings
            find_clade(encode_tree(tree, for_fitting=True), clade)
    arguments.branch_lengths = arguments.branch_lengths or "free"
    with workers_for(arguments) as (_, workers):
        asked = given if request.is_open else model
        result = fit(
            tree, alignment, asked, threads=workers, checkpoint=steps, **fit_keywords(arguments)
        )
    spelled = result.name if arguments.partitions else result.model.spelled(4)
    note(" ".join([f"fitted {spelled}, lnL {result.log_likelihood:.3f}.", *result.notes]))
    return FittedInputs(result.tree, alignment, result.model, given_tree=tree)


def _saved_inputs(arguments: Namespace) -> FittedInputs:
    """The tree and the model that ``--fit`` holds, with the alignment as it was fitted."""
    if arguments.trees or arguments.tree_number or arguments.branch_lengths:
        raise InputError("--fit brings its own tree: leave out -t and --branch-lengths")
    saved = load_result(arguments.fit)
    result = saved._main_fit() if isinstance(saved, Comparison) else saved
    if not isinstance(result, Fit):
        raise InputError(
            f"{arguments.fit} holds no fit; --fit takes the JSON of fit, search or compare"
        )
    note(f"using the fit of {result.name} in {arguments.fit}")
    checks = InputChecks()
    if isinstance(saved, Comparison) and saved.checks:
        checks = saved.checks
    for sentence in sequence_sentences(checks):
        note(f"as in the test: {sentence}")
    alignment = _data_of(result, arguments, checks)
    tree = prune_to(result.tree, alignment.labels) if arguments.prune else result.tree
    return FittedInputs(tree, alignment, result.model)


def _data_of(fit: Fit, arguments: Namespace, checks: InputChecks) -> Alignment:
    """Read the alignment for a saved fit, at the fit's sites; warn if it holds other data."""
    source = None if arguments.alignment is None else Source(arguments.alignment)
    partitions = partitions_of(fit.model) if isinstance(fit.model, PartitionedModel) else None
    if source is None and arguments.partitions:  # only for the data that it holds
        held = load_partitions(arguments.partitions, arguments.charpartition)
        partitions = replace(partitions or held, _data=held._data)
    elif arguments.partitions:
        raise InputError("--fit brings its own partitions: leave out -p")
    elif source is None:
        raise InputError("give the fit's alignment with -s")
    if fit._data and not (arguments.sites or arguments.charset):
        at_fitted_sites = Namespace(**vars(arguments) | {"sites": fit._data.sites})
        candidate = None
        with collected_warnings() as held_warnings, suppress(InputError):
            candidate = _as_tested(alignment_from(source, at_fitted_sites, partitions), checks)
        if candidate and _is_data_of(fit, candidate):
            for warning in held_warnings:
                warn(str(warning))
            return candidate
    alignment = _as_tested(alignment_from(source, arguments, partitions), checks)
    n_sites = len(alignment.site_numbers)
    if partitions is None and n_sites != fit.n_sites:
        warn(
            f"that fit was made on {fit.n_sites} sites, and this alignment has {n_sites}; {_OTHER}"
        )
    elif not _is_data_of(fit, alignment):
        warn(f"that fit was made on other data than this alignment; {_OTHER}")
    return alignment


def _as_tested(alignment: Alignment, checks: InputChecks) -> Alignment:
    """The alignment without the sequences and the stretches that a comparison left out."""
    set_aside = set(match_labels(checks.set_aside, alignment.labels)) - {None}
    if set_aside:
        rows = [row for row in range(len(alignment.labels)) if row not in set_aside]
        labels = tuple(alignment.labels[row] for row in rows)
        alignment = replace(alignment, labels=labels, codes=alignment.codes[rows])
    return with_masks(alignment, checks.masked)


def _is_data_of(fit: Fit, alignment: Alignment) -> bool:
    """Whether a fit was made on this alignment, by its digest or, before format 3, its score."""
    with collected_warnings(), suppress(InputError):
        if fit._data:
            problem = Inputs(alignment, None, [fit.model]).problem(fit.tree)
            return fitted_data(problem).digest == fit._data.digest
        log_likelihood = score(fit.tree, alignment, fit.model).log_likelihood
        return abs(log_likelihood - fit.log_likelihood) < _SAME_LIKELIHOOD + 2 * fit.error
    return False
