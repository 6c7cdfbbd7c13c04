"""Checks on the arguments that the entry functions share."""

from collections.abc import Iterable
from typing import TypeAlias

import dendropy
import numpy as np

from dendropy_cir.common.arguments import checked_choice, checked_count
from dendropy_cir.common.errors import InputError
from dendropy_cir.data.arrays import Alignment
from dendropy_cir.data.encode import encode_alignment, encode_tree, site_patterns
from dendropy_cir.likelihood.problem import Problem

Chars: TypeAlias = dendropy.CharacterMatrix | Alignment
BRANCH_LENGTHS = ("free", "scaled", "fixed")


def prepare(
    tree: dendropy.Tree, chars: Chars, *, branch_lengths: str = "fixed", threads: int = 1
) -> Problem:
    """Validate and freeze a tree and an alignment, for what will be done to the lengths."""
    checked_choice("branch_lengths", branch_lengths, BRANCH_LENGTHS)
    arrays = encode_tree(tree, for_fitting=branch_lengths != "fixed")
    patterns = site_patterns(arrays, encode_alignment(chars))
    problem = Problem(arrays, patterns, checked_count("threads", threads, 1, 1024))
    if branch_lengths == "scaled" and np.isnan(problem.topology.lengths(arrays.lengths)).any():
        raise InputError('the tree lacks branch lengths to scale; fit them as "free"')
    return problem


def prepare_each(
    trees: Iterable[dendropy.Tree], chars: Chars, *, branch_lengths: str = "fixed"
) -> list[Problem]:
    """Prepare all trees before any work on them, naming the one at fault."""
    if isinstance(trees, dendropy.Tree):
        raise InputError("expected a list of trees, not one tree")
    alignment, problems = encode_alignment(chars), []
    for number, tree in enumerate(trees, 1):
        try:
            problems.append(prepare(tree, alignment, branch_lengths=branch_lengths))
        except InputError as error:
            raise InputError(f"tree {number}: {error}") from None
    return problems
