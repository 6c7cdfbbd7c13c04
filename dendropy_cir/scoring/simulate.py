"""Simulate alignments under any model, with no time step."""

import re
from typing import Literal, overload

import dendropy
import numpy as np

from dendropy_cir.common.arguments import as_generator, checked_count
from dendropy_cir.common.errors import InputError
from dendropy_cir.common.types import Bools, Floats, Ints, Seed
from dendropy_cir.data.arrays import Alignment, TreeArrays
from dendropy_cir.data.encode import encode_tree, to_matrix
from dendropy_cir.data.partitions import partitions_of
from dendropy_cir.models.mixture import SiteClass
from dendropy_cir.models.model import Model, as_model
from dendropy_cir.models.partitioned import AnyModel, PartitionedModel
from dendropy_cir.models.rates.chain import Diffusion
from dendropy_cir.models.sample_paths import ChainPaths, DiffusionPaths, draw_states
from dendropy_cir.models.substitution.reversible import data_type_of

_LEAST_REDRAWN = 1000  # under +ASC, about the fewest sites that are drawn in one round
_MOST_DRAWS_PER_SITE = 10_000


@overload
def simulate(
    tree: dendropy.Tree,
    model: AnyModel | str,
    n_sites: int,
    *,
    rng: Seed = None,
    return_rates: Literal[False] = False,
) -> dendropy.CharacterMatrix: ...


@overload
def simulate(
    tree: dendropy.Tree,
    model: AnyModel | str,
    n_sites: int,
    *,
    rng: Seed = None,
    return_rates: Literal[True],
) -> tuple[dendropy.CharacterMatrix, Floats]: ...


@overload
def simulate(
    tree: dendropy.Tree,
    model: AnyModel | str,
    n_sites: int,
    *,
    rng: Seed = None,
    return_rates: bool,
) -> dendropy.CharacterMatrix | tuple[dendropy.CharacterMatrix, Floats]: ...


def simulate(
    tree: dendropy.Tree,
    model: AnyModel | str,
    n_sites: int,
    *,
    rng: Seed = None,
    return_rates: bool = False,
) -> dendropy.CharacterMatrix | tuple[dendropy.CharacterMatrix, Floats]:
    """Simulate an alignment of independent sites along a tree.

    There is no time step: on each branch the end rate is drawn from its exact distribution, and
    then the end state given both rates.

    Parameters
    ----------
    tree
        The tree, with a length on every branch.
    model
        A model or a model string with every value given, frequencies included. Under ``+ASC`` every
        site is variable.
    n_sites
        The number of sites. A partitioned model puts each partition at its own sites, so this must
        be their total.
    rng
        A seed, a ``random.Random`` or a NumPy generator.
    return_rates
        Whether to return the rates too. The alignment is the same either way.

    Returns
    -------
    chars : dendropy.CharacterMatrix
        The leaves' sequences, in the tree's taxon namespace.
    rates : numpy.ndarray
        Only with ``return_rates``: nodes × sites, in the order of ``tree.postorder_node_iter()``.
        They include the factor of a lasting class. Under ``+I{p}`` they are 0 at invariant sites,
        and elsewhere already divided by 1 − p.

    Examples
    --------
    >>> import dendropy
    >>> import dendropy_cir as dc
    >>> tree = dendropy.Tree.get(data="(a:0.1,b:0.2,c:0.3);", schema="newick")
    >>> chars, rates = dc.simulate(tree, "K80{4}+CIR{0.5,1}", 100, rng=1, return_rates=True)
    >>> len(chars), chars.sequence_size, rates.shape
    (3, 100, (4, 100))
    """
    complete = model if isinstance(model, PartitionedModel) else as_model(model)
    alignment, rates = simulate_alignment(
        encode_tree(tree), complete, n_sites, as_generator(rng), keep_rates=return_rates
    )
    matrix = to_matrix(alignment, tree.taxon_namespace)
    return matrix if rates is None else (matrix, rates)


def simulate_alignment(
    tree: TreeArrays,
    model: AnyModel,
    n_sites: int,
    rng: np.random.Generator,
    *,
    keep_rates: bool = False,
) -> tuple[Alignment, Floats | None]:
    """Simulate on a tree of arrays: the leaves' sequences and, if kept, every node's rates."""
    n_sites = checked_count("n_sites", n_sites, 1)
    model.require_values()
    state_counts = {
        partition_model.substitution.n_states for partition_model, _ in model.models_and_speeds()
    }
    if len(state_counts) > 1:
        raise InputError("partitions of different data types cannot be simulated into one matrix")
    n_states = state_counts.pop()
    data_type = data_type_of(n_states)
    if data_type is None:
        raise InputError(f"a model of {n_states} states fits no data type; it needs 2, 4 or 20")
    if not (np.isfinite(tree.lengths[:-1]) & (tree.lengths[:-1] >= 0)).all():
        raise InputError("to simulate, every branch needs a finite length of at least 0")
    columns: list[Ints] = [np.arange(n_sites)]
    if isinstance(model, PartitionedModel):
        if n_sites != sum(model.partition_sizes):
            raise InputError(
                f"the partitions have {sum(model.partition_sizes):,} sites, not {n_sites:,}"
            )
        # The partitions may leave sites out, so their columns are renumbered without gaps.
        last_site = max(int(re.findall(r"(\d+)(?:\\\d+)?$", sites)[0]) for sites in model.sites)
        columns = partitions_of(model)._columns(last_site)
        all_columns = np.sort(np.concatenate(columns))
        columns = [np.searchsorted(all_columns, numbered) for numbered in columns]
    codes = np.empty((len(tree.leaves), n_sites), dtype=np.uint8)
    rates = np.empty((len(tree.parents) if keep_rates else 0, n_sites))
    for partition_columns, (partition_model, speed) in zip(
        columns, model.models_and_speeds(), strict=True
    ):
        observed = np.ones((len(tree.leaves), len(partition_columns)), dtype=bool)
        codes[:, partition_columns], rates[:, partition_columns] = draw_sites(
            tree, partition_model, speed, observed, rng, keep_rates
        )
    numbers = np.arange(1, n_sites + 1)
    alignment = Alignment(tree.labels, codes, np.eye(n_states), data_type, numbers)
    return alignment, rates if keep_rates else None


def draw_sites(
    tree: TreeArrays,
    model: Model,
    speed: float,
    observed: Bools,
    rng: np.random.Generator,
    keep_rates: bool = False,
) -> tuple[Ints, Floats]:
    """Simulate one partition's sites, and return the leaves' states and the nodes' rates.

    Under +ASC, each site is redrawn until its ``observed`` leaves differ.
    """
    classes = model.site_classes(speed)
    codes, rates = _draw_classes(tree, classes, observed.shape[1], rng, keep_rates)
    constant = np.arange(observed.shape[1] if model.ascertained else 0)
    drawn = 0
    while True:
        constant = constant[~_differ(codes[:, constant], observed[:, constant])]
        if len(constant) == 0:
            return codes, rates
        targets = np.tile(constant, max(_LEAST_REDRAWN // len(constant), 1))
        drawn += len(targets)
        if drawn > _MOST_DRAWS_PER_SITE * observed.shape[1] + _LEAST_REDRAWN * 1000:
            raise InputError("variable sites are too rare on this tree to be simulated for +ASC")
        new_codes, new_rates = _draw_classes(tree, classes, len(targets), rng, keep_rates)
        variable = _differ(new_codes, observed[:, targets])
        codes[:, targets[variable]] = new_codes[:, variable]
        rates[:, targets[variable]] = new_rates[:, variable]


def _differ(codes: Ints, observed: Bools) -> Bools:
    """For each site, whether the observed leaves have more than one state."""
    highest = np.where(observed, codes, 0).max(axis=0)
    return np.asarray(highest > np.where(observed, codes, 255).min(axis=0))


def _draw_classes(
    tree: TreeArrays,
    classes: list[SiteClass],
    n_sites: int,
    rng: np.random.Generator,
    keep_rates: bool,
) -> tuple[Ints, Floats]:
    """Assign each site to a site class, and simulate the sites of each class."""
    # The order of these draws fixes the data that a seed gives, which users rely on.
    states = np.empty((len(tree.parents), n_sites), dtype=np.uint8)
    first = classes[0].substitution
    states[:] = rng.choice(first.n_states, n_sites, p=first.frequencies)
    edges = np.cumsum([site_class.weight for site_class in classes[:0:-1]])
    members = len(edges) - np.searchsorted(edges, rng.random(n_sites), "right")
    rates = np.zeros((len(tree.parents) if keep_rates else 0, n_sites))
    for index, site_class in enumerate(classes):
        sites = np.flatnonzero(members == index)
        if site_class.substitution != first:
            frequencies = site_class.substitution.frequencies
            states[:, sites] = rng.choice(len(frequencies), len(sites), p=frequencies)
        if site_class.factor and len(sites):
            _evolve(tree, site_class, sites, states, rates, rng)
    return states[tree.leaves], rates


def _evolve(
    tree: TreeArrays,
    site_class: SiteClass,
    sites: Ints,
    states: Ints,
    rates: Floats,
    rng: np.random.Generator,
) -> None:
    """Fill in the states of one class's sites below the root, and their rates if those are kept."""
    system, distribution = site_class.system, site_class.distribution
    values = system.values[:-1]
    paths = (
        DiffusionPaths(distribution, values)
        if isinstance(distribution, Diffusion)
        else ChainPaths(distribution, values)
    )
    # Backwards through the postorder, a node's first child is the last to need its rates.
    root = len(tree.parents) - 1
    first_children = set(np.unique(tree.parents, return_index=True)[1].tolist())
    leaves = set(tree.leaves.tolist())
    waiting: dict[int, Floats | Ints] = {}
    for node in range(root, -1, -1):
        if node == root:
            here = paths.start(len(sites), rng)
        else:
            parent = int(tree.parents[node])
            above = waiting.pop(parent) if node in first_children else waiting[parent]
            here, changes = paths.step(above, site_class.scale * float(tree.lengths[node]), rng)
            states[node, sites] = draw_states(system, states[parent, sites], changes, rng)
        if node not in leaves:
            waiting[node] = here
        if len(rates):
            rates[node, sites] = paths.rates(here) * site_class.factor
