"""The alignment, partitions and models of a call, checked and made ready for any tree."""

import copy
import re
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from typing import TypeAlias, TypeVar, cast

import dendropy
import numpy as np

from dendropy_cir.common.arguments import checked_choice, checked_count
from dendropy_cir.common.errors import InputError
from dendropy_cir.common.messages import listing, warn
from dendropy_cir.data.alignments.masks import Stretch, with_masks
from dendropy_cir.data.alignments.sequences import looks_like_dna, unlinked_rows
from dendropy_cir.data.alignments.splitting import split_alignment
from dendropy_cir.data.arrays import Alignment
from dendropy_cir.data.encode import encode_alignment, encode_tree, leaf_rows, patterns_on
from dendropy_cir.data.partitions import PartitionSource, as_partitions, partitions_of
from dendropy_cir.data.read import load_alignment
from dendropy_cir.data.trees.copies import prune_to, star_tree
from dendropy_cir.fitting.selection.choose import ModelRequest
from dendropy_cir.likelihood.problem import Problem
from dendropy_cir.models.model import Model, as_model
from dendropy_cir.models.partitioned import AnyModel, PartitionedModel
from dendropy_cir.models.rates.discrete import ConstantRate, Gamma
from dendropy_cir.models.substitution.named import JC
from dendropy_cir.models.substitution.reversible import SubstitutionModel
from dendropy_cir.runs.threads import Workers

Chars: TypeAlias = dendropy.CharacterMatrix | dendropy.DataSet | Alignment
GivenModel: TypeAlias = AnyModel | str | None
_Tree = TypeVar("_Tree", bound=dendropy.Tree | None)
BRANCH_LENGTHS = ("free", "scaled", "fixed")
DEFAULT_SUBSTITUTION = {"dna": "GTR", "protein": "LG", "binary": "GTR2"}


@dataclass(frozen=True)
class RatesOnly:
    """A model string such as ``+R3+CIR``, which leaves each partition its substitution model."""

    example: Model


@dataclass(frozen=True)
class ModelFinder:
    """``MFP``: the matrix is to be chosen, and so are the rates unless the string names some."""

    example: Model  # with all that follows MFP, on a matrix that means nothing
    names_rates: bool = False


Choice: TypeAlias = AnyModel | RatesOnly | ModelFinder
_MODEL_FINDER = re.compile(r"\s*(MFP?)\s*(\+.*)?", re.IGNORECASE | re.DOTALL)


def _suffixes(given: str, start: str, suffixes: str) -> Model:
    """The terms that follow the ``start`` of a model string, on a matrix that means nothing."""
    try:
        example = Model.parse("JC" + suffixes)
    except InputError as error:
        raise InputError(str(error).replace("'JC+", f"'{start}+")) from None
    if example.substitution.with_bursts() != JC():
        raise InputError(f"model {given!r}: frequencies need their substitution model too")
    return example


def as_choice(given: GivenModel | Choice) -> Choice:
    """Parse a ``model`` argument: a whole model, rates alone if it starts with +, or ``MFP``."""
    if isinstance(given, str) and given.strip().startswith("+"):
        return RatesOnly(_suffixes(given, "", given.strip()))
    if isinstance(given, str) and (match := _MODEL_FINDER.fullmatch(given)):
        keyword, suffixes = match.groups("")
        example = _suffixes(given, keyword, suffixes)
        names_rates = example.rates != ConstantRate() or example.invariant != 0
        return ModelFinder(example, names_rates)
    if isinstance(getattr(given, "model", None), PartitionedModel):
        raise InputError(f"expected a model, not a {type(given).__name__}; pass its .model")
    if given is None:
        raise InputError(
            "a model with all its values is needed, from a string, a fit or a partition file"
        )
    if isinstance(given, PartitionedModel | RatesOnly | ModelFinder):
        return given
    return as_model(given)


def as_list(models: GivenModel | Sequence[AnyModel | str]) -> list[GivenModel]:
    """A ``models`` argument as a list that is not empty."""
    if isinstance(models, str) or not isinstance(models, Sequence):
        return [models]
    if not models:
        raise InputError("the list of models is empty")
    return list(models)


def with_rates_of(model: Model, other: Model) -> Model:
    """The model with the other's rates, and with its +ASC and +BURST if it has those."""
    ascertained = model.ascertained or other.ascertained
    if bursts := other.substitution.burst_values:
        model = replace(model, substitution=model.substitution.with_bursts(*bursts))
    return replace(model, rates=other.rates, invariant=other.invariant, ascertained=ascertained)


def _names_frequencies(matrix: SubstitutionModel) -> bool:
    """Whether a matrix has other frequencies than its name alone would give it."""
    return matrix.frequency_choice != matrix.family.default_frequencies


class Inputs:
    """The alignment of a call, split into partitions, from which problems and models are made.

    If no partitions are given, a partitioned model among ``models`` supplies them.
    """

    def __init__(
        self,
        chars: Chars | None,
        partitions: PartitionSource = None,
        models: Iterable[object] = (),
        *,
        keep_empty: bool = False,
    ) -> None:
        if isinstance(chars, dendropy.DataSet) and len(chars.char_matrices) != 1:
            if partitions is not None and partitions is not chars:
                raise InputError("the matrices of a DataSet are its partitions, so give no others")
            partitions = chars
            chars = None
        self.partitions = as_partitions(partitions)
        if chars is None and self.partitions:
            chars = load_alignment(None, partitions=self.partitions)
            self.partitions = replace(self.partitions, _data=None)
        self.alignment = encode_alignment(chars)
        fitted = [model for model in models if isinstance(model, PartitionedModel)]
        if fitted and self.partitions is None:
            self.partitions = partitions_of(fitted[0])
        self.pieces = [self.alignment]
        if self.partitions is not None:
            self.partitions, self.pieces = split_alignment(
                self.alignment, self.partitions, keep_empty=keep_empty
            )
        if any(piece.data_type == "protein" and looks_like_dna(piece) for piece in self.pieces):
            warn("these data are taken as protein, but their letters are those of DNA")
        self.own_models = self.partitions.models if self.partitions else (None,)
        self._matrix = chars if isinstance(chars, dendropy.CharacterMatrix) else None

    def with_masks(self, masks: Sequence[Stretch]) -> "Inputs":
        """These inputs with unknowns in some stretches."""
        other = copy.copy(self)
        other.alignment = with_masks(self.alignment, masks)
        other.pieces = [with_masks(piece, masks) for piece in self.pieces]
        return other

    def pruned(self, tree: _Tree, prune: bool) -> _Tree:
        """The tree, or with ``prune`` a copy without the leaves that have no sequence."""
        if prune and isinstance(tree, dendropy.Tree):
            return cast(_Tree, prune_to(tree, self.alignment.labels))
        return tree

    def star_tree(self, branch_lengths: str = "free") -> dendropy.Tree:
        """A star tree with a leaf for each sequence, for a search that is given no tree."""
        if checked_choice("branch_lengths", branch_lengths, BRANCH_LENGTHS) != "free":
            raise InputError(f'no tree was given, so its lengths cannot be "{branch_lengths}"')
        if len(self.alignment.labels) < 2:
            raise InputError("a tree needs at least two sequences, and the alignment has one")
        if apart := unlinked_rows(self.alignment):
            raise InputError(
                f"no site links {listing([self.alignment.labels[row] for row in apart], 3)} with "
                "the other sequences, so no tree can join them; do all loci name the taxa alike?"
            )
        return star_tree(self.alignment.labels, self._matrix)

    def problem(
        self, tree: dendropy.Tree, branch_lengths: str = "fixed", threads: int | Workers = 1
    ) -> Problem:
        """Check a tree, and join it with the site patterns into a likelihood problem.

        ``branch_lengths`` says how the lengths will be treated, and so whether they must be
        present.
        """
        checked_choice("branch_lengths", branch_lengths, BRANCH_LENGTHS)
        arrays = encode_tree(tree, for_fitting=branch_lengths != "fixed")
        rows = leaf_rows(arrays, self.alignment)
        if not isinstance(threads, Workers):
            threads = Workers(checked_count("threads", threads, 1, 1024))
        problem = Problem(arrays, [patterns_on(rows, piece) for piece in self.pieces], threads)
        if branch_lengths == "scaled" and np.isnan(problem.lengths).any():
            raise InputError('the tree lacks branch lengths to scale; fit them as "free"')
        if problem.present.any() and not problem.present.all():
            empty = [arrays.labels[row] for row in np.flatnonzero(~problem.present)]
            warn(
                f"there are only gaps and unknowns in {listing(empty)}: the place of such a leaf, "
                "and the length of its branch, mean nothing"
            )
        return problem

    def problems(
        self, trees: Iterable[dendropy.Tree], branch_lengths: str = "fixed"
    ) -> list[Problem]:
        """The problem of each tree, all checked before any work. An error names its tree."""
        if isinstance(trees, dendropy.Tree):
            raise InputError("expected a list of trees, not one tree")
        problems = []
        for number, tree in enumerate(trees, 1):
            try:
                problems.append(self.problem(tree, branch_lengths))
            except InputError as error:
                raise InputError(f"tree {number}: {error}") from None
        return problems

    def request(self, given: GivenModel | Choice, *, new_rates: bool = False) -> ModelRequest:
        """The model of all the data, with what neither the caller nor the file names left open.

        ``MFP`` chooses anew for every partition, as in IQ-TREE.
        """
        choice = None if given is None else as_choice(given)
        file_models = self.own_models
        if isinstance(choice, ModelFinder):
            example = choice.example if choice.names_rates else choice.example.with_rates(Gamma())
            models = []
            for usual, model in zip(self._usual_models(), file_models, strict=True):
                stand_in = with_rates_of(usual, example)
                if model and model.ascertained and example.invariant is not None:
                    stand_in = replace(stand_in, ascertained=True)
                models.append(stand_in)
            return ModelRequest(
                self._joined(models),
                open_matrices=(True,) * len(file_models),
                open_rates=(not choice.names_rates,) * len(file_models),
            )
        if choice is not None:
            nowhere = (False,) * len(file_models)
            return ModelRequest(self.model(choice, new_rates=new_rates), nowhere, nowhere)
        open_rates = tuple(model is None or self._lacks_rates(model) for model in file_models)
        open_matrices = tuple(model is None for model in file_models)
        models = []
        for model, usual, is_open in zip(
            file_models, self._usual_models(), open_rates, strict=True
        ):
            stand_in = model or usual
            models.append(stand_in.with_rates(Gamma()) if is_open else stand_in)
        return ModelRequest(self._joined(models), open_matrices, open_rates)

    def _usual_models(self) -> list[Model]:
        """For each partition, the usual matrix for its type of data."""
        return [Model.parse(DEFAULT_SUBSTITUTION[piece.data_type]) for piece in self.pieces]

    def model(self, given: GivenModel | Choice, *, new_rates: bool = False) -> AnyModel:
        """Combine the caller's model with the partition file's into a model of all the data.

        The file's models win, except for their rates if ``new_rates`` is set or a line in RAxML's
        manner names none. The speeds are left unknown, unless the model came with them.
        """
        file_models = self.own_models
        if given is None and self.partitions and any(file_models) and not all(file_models):
            names = [
                name
                for name, model in zip(self.partitions.names, file_models, strict=True)
                if not model
            ]
            raise InputError(f"the file gives no model for {listing(names)}; name one for them")
        if given is None and all(file_models):
            self._warn_of_constant_rates(file_models, new_rates)
            return self._joined(list(filter(None, file_models)))
        choice = as_choice(given)
        if isinstance(choice, ModelFinder):
            raise InputError("MFP needs a fit, and this estimates nothing: give it a fit's model")
        if isinstance(choice, PartitionedModel):
            return self._matched_to_partitions(choice)
        if isinstance(choice, RatesOnly):
            kept = (
                model or usual
                for model, usual in zip(file_models, self._usual_models(), strict=True)
            )
            return self._joined([with_rates_of(model, choice.example) for model in kept])
        models = [
            self._completed(model, choice, new_rates) if model else choice for model in file_models
        ]
        from_file = [
            completed if model else None
            for model, completed in zip(file_models, models, strict=True)
        ]
        self._warn_of_constant_rates(from_file, new_rates)
        overruled = sum(model != choice for model in models)
        if overruled:
            matrices_only = new_rates or all(map(self._lacks_rates, file_models))
            what_is_kept = "substitution models" if matrices_only else "models"
            warn(
                f"the partition file's own {what_is_kept} win over {choice} in {overruled} of "
                f"{len(file_models)} partitions; a model such as '+CIR' replaces only their rates"
            )
        return self._joined(models)

    def _completed(self, from_file: Model, given: Model, new_rates: bool) -> Model:
        """A partition's model, with what it takes from the caller's.

        As in IQ-TREE, a bare matrix takes all that follows the caller's own matrix.
        """
        if not self._lacks_rates(from_file):
            return with_rates_of(from_file, given) if new_rates else from_file
        model = with_rates_of(from_file, given)
        matrix, other = from_file.substitution, given.substitution
        if matrix.n_states != other.n_states or from_file.profiles:
            return model
        if _names_frequencies(other) and not _names_frequencies(matrix):
            model = replace(
                model, substitution=model.substitution.with_frequencies(other.frequency_choice)
            )
        return replace(model, profiles=given.profiles)

    def _lacks_rates(self, model: Model | None) -> bool:
        """Whether this model comes from a line in RAxML's manner that has no term for rates."""
        bare = model is not None and model.rates == ConstantRate() and model.invariant == 0
        return bare and bool(self.partitions and self.partitions._takes_rates)

    def _warn_of_constant_rates(self, models: Sequence[Model | None], new_rates: bool) -> None:
        if self.partitions and not new_rates:
            pairs = zip(self.partitions.names, models, strict=True)
            names = [name for name, model in pairs if self._lacks_rates(model)]
            if names:
                warn(
                    f"neither the partition file nor the model names rates for {listing(names, 3)}"
                    ", so they are constant across sites; a model such as '+G4' adds them"
                )

    def side_by_side(self, given: Sequence[GivenModel]) -> list[ModelRequest]:
        """The models to set side by side. If there are several, each keeps its own rates.

        Otherwise they would all become the partition file's model.
        """
        return [self.request(model, new_rates=len(given) > 1) for model in given]

    def _joined(self, models: list[Model]) -> AnyModel:
        """One model of all the data, from a model for each partition."""
        if self.partitions is None:
            return models[0]
        names, sites = self.partitions.names, self.partitions.sites
        sizes = tuple(len(piece.site_numbers) for piece in self.pieces)
        return PartitionedModel(names, sites, tuple(models), None, sizes)

    def _matched_to_partitions(self, model: PartitionedModel) -> PartitionedModel:
        """Match a partitioned model to these partitions, dropping those left without sites."""
        assert self.partitions is not None
        indices = {name: index for index, name in enumerate(model.names)}
        unknown = [name for name in self.partitions.names if name not in indices]
        if unknown:
            raise InputError(f"the model is for other partitions: it lacks {listing(unknown)}")
        kept = [indices[name] for name in self.partitions.names]
        joined = self._joined([model.models[index] for index in kept])
        assert isinstance(joined, PartitionedModel)
        speeds, shared_names = model.speeds, model.shared_names
        if speeds:
            speeds = tuple(speeds[index] for index in kept)
        if shared_names:
            shared_names = tuple(shared_names[index] for index in kept)
        return replace(joined, speeds=speeds, shared_names=shared_names)

    def with_speeds(self, model: AnyModel, problem: Problem) -> AnyModel:
        """Fill in a model's unknown partition speeds, for an analysis that estimates nothing.

        They are the partition file's, those that give the file's tree lengths, or else 1.
        """
        if not isinstance(model, PartitionedModel) or model.speeds or not self.partitions:
            return model
        if self.partitions._tree_lengths is None:
            return replace(model, speeds=self.partitions._speeds or (1.0,) * len(model.models))
        lengths = problem.lengths
        spans = [float(lengths @ partition.spanned) for partition in problem.partitions]
        wanted = zip(self.partitions._tree_lengths, spans, strict=True)
        speeds = tuple(length / span if span else 1.0 for length, span in wanted)
        return replace(model, speeds=speeds)
