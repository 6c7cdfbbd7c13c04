"""Partitions as a file gives them, and an alignment cut along them."""

from dataclasses import dataclass, field, replace
from typing import TypeAlias

import numpy as np

from dendropy_cir.common.errors import InputError
from dendropy_cir.common.messages import listing, shown, warn
from dendropy_cir.common.types import Ints
from dendropy_cir.data.arrays import Alignment
from dendropy_cir.data.sites import SiteLists, site_list_text
from dendropy_cir.data.symbols import mask_of, number_masks, spell_state_sets
from dendropy_cir.formats.alphabets import DECLARED_TYPES, TYPE_NAMES
from dendropy_cir.formats.partitions import ParsedPartitions, parse_partitions
from dendropy_cir.formats.records import Sequences, check_unique
from dendropy_cir.formats.source import Readable, Source
from dendropy_cir.models.model import Model
from dendropy_cir.models.partitioned import PartitionedModel
from dendropy_cir.models.substitution.reversible import data_type_of

_TYPE_WORDS = {
    **dict.fromkeys(("dna", "dnaf", "rna", "nt"), "dna"),
    **dict.fromkeys(("aa", "prot", "protein", "auto"), "protein"),
    **dict.fromkeys(("bin", "binf", "binary"), "binary"),
}
_RAXML_FREQUENCIES = {"F": "+F", "X": "+FO"}
_FEWEST_LETTERS_TO_GUESS = 100


@dataclass(frozen=True)
class Partitions:
    """Named sets of sites, each with the model that the file gives it, or ``None``.

    ``sites`` are lists in NEXUS notation, numbered from 1.
    """

    names: tuple[str, ...]
    sites: tuple[str, ...] = field(repr=False)
    models: tuple[Model | None, ...] = field(repr=False)
    _data_types: tuple[str | None, ...] = field(repr=False)
    _tree_lengths: tuple[float, ...] | None = field(default=None, repr=False)
    _charsets: tuple[tuple[str, str], ...] = field(default=(), repr=False)

    def _columns(self, n_sites: int) -> list[Ints]:
        """Each partition's 0-based sites."""
        lists, owners = SiteLists(dict(self._charsets), n_sites), np.full(n_sites, -1)
        found: list[Ints] = []
        for index, (name, sites) in enumerate(zip(self.names, self.sites, strict=True)):
            try:
                found.append(np.flatnonzero(lists.parse(sites)))
            except InputError as error:
                raise InputError(f"partition {shown(name)}: {error}") from None
            if not len(found[-1]):
                raise InputError(f"partition {shown(name)} has no sites")
            if len(shared := found[-1][owners[found[-1]] >= 0]):
                other = owners[shared[0]]
                raise InputError(
                    f"the partitions {shown(self.names[other])} and {shown(name)} overlap in "
                    f"{np.count_nonzero(owners[shared] == other):,} sites, from site "
                    f"{shared[0] + 1}; a CHARPARTITION can choose among character sets that overlap"
                )
            owners[found[-1]] = index
        return found


PartitionSource: TypeAlias = Partitions | Readable | Source | None


def read_partitions(source: Readable | Source) -> Partitions:
    r"""Read a NEXUS, RAxML or IQ-TREE partition file; ``"codons"`` stands for the three positions.

    >>> import io
    >>> read_partitions(io.StringIO("DNA, a = 1-90\nLG+G4, b = 91-120")).models
    (None, Model.parse('LG+G4'))
    """
    if isinstance(source, str) and source == "codons":
        names, sites = zip(*((f"codon{n}", f"{n}-.\\3") for n in (1, 2, 3)), strict=True)
        return Partitions(names, sites, (None,) * 3, ("dna",) * 3)
    source = source if isinstance(source, Source) else Source(source)
    with source.named_in_errors():
        return _checked(parse_partitions(source.text))


def as_partitions(given: PartitionSource) -> Partitions | None:
    return given if isinstance(given, Partitions | None) else read_partitions(given)


def partitions_of(model: PartitionedModel) -> Partitions:
    types = tuple(data_type_of(each.substitution.n_states) for each in model.models)
    return Partitions(model.names, model.sites, model.models, types)


def _checked(parsed: ParsedPartitions) -> Partitions:
    listed = parsed.partitions
    if not listed:
        raise InputError("the file defines no character sets or partitions")
    labels = [each.label for each in listed if each.label]
    as_models = parsed.labels_are_models or any(map(_looks_like_a_model, labels))
    names, models, types = [], [], []
    for number, each in enumerate(listed, 1):
        names.append((each.name if as_models else each.label or each.name) or f"part{number}")
        try:
            model, data_type = _meaning(each.label if as_models else "", each.data_type)
        except InputError as error:
            raise InputError(f"partition {shown(names[-1])}: {error}") from None
        models.append(model)
        types.append(data_type)
    check_unique(names, "partition")
    lengths = tuple(each.tree_length for each in listed if each.tree_length is not None)
    if 0 < len(lengths) < len(listed):
        raise InputError("only some partitions have a tree length in braces; give all, or none")
    sites, charsets = tuple(each.sites for each in listed), tuple(parsed.charsets.items())
    return Partitions(tuple(names), sites, tuple(models), tuple(types), lengths or None, charsets)


def _looks_like_a_model(label: str) -> bool:
    """One that we lack counts too, or it would pass for a name in silence."""
    if label.lower() in _TYPE_WORDS:
        return False
    try:
        Model.parse(label)
    except InputError as error:
        return "{" in label or "+G" in label.upper() or "neither a" not in str(error)
    return True


def _meaning(label: str, type_word: str) -> tuple[Model | None, str | None]:
    if type_word and type_word.lower() not in _TYPE_WORDS:
        raise InputError(f"{shown(type_word)} data are not supported; use DNA, AA or BIN")
    if not label or label.lower() in _TYPE_WORDS:
        return None, _TYPE_WORDS.get((label or type_word).lower())
    try:
        model = Model.parse(label)
    except InputError as error:
        try:  # RAxML joins the kind of frequencies to the name, as in WAGF
            name = "GTR" if label[:-1].upper() == "DNA" else label[:-1]
            model = Model.parse(name + _RAXML_FREQUENCIES[label[-1].upper()])
        except (InputError, KeyError):
            raise error from None
    return model, data_type_of(model.substitution.n_states)


def type_to_read(sequences: Sequences, partitions: Partitions) -> str | None:
    """DNA beside protein is read as protein, whose letters include its own once U is spelled T."""
    n_sites = len(sequences.rows[0])
    dna: list[Ints] = []
    declared = [(DECLARED_TYPES.get(kind, kind), sites) for kind, sites in sequences.mixed_types]
    kinds = {kind for kind, _ in declared} | set(filter(None, partitions._data_types))
    if not (kinds == {"dna", "protein"} or (sequences.mixed_types and len(kinds) == 1)):
        return kinds.pop() if len(kinds) == 1 and all(partitions._data_types) else None
    if any("u" in row.lower() for row in sequences.rows):
        lists = SiteLists(sequences.charsets, n_sites)
        dna = [np.flatnonzero(lists.parse(sites)) for kind, sites in declared if kind == "dna"]
        own = zip(partitions._columns(n_sites), partitions._data_types, strict=True)
        dna += [columns for columns, kind in own if kind == "dna"]
    for index, row in enumerate(sequences.rows if dna else ()):
        letters, columns = np.array(list(row)), np.concatenate(dna)
        letters[columns[np.isin(letters[columns], ["U", "u"])]] = "T"
        sequences.rows[index] = "".join(letters.tolist())
    return "protein" if "protein" in kinds else kinds.pop()


def split_alignment(
    alignment: Alignment, partitions: Partitions
) -> tuple[Partitions, list[Alignment]]:
    """The partitions that have any of the alignment's sites, with just those, and their pieces."""
    numbers = alignment.site_numbers
    n_sites = alignment.n_sites_in_file or int(numbers.max())
    place = np.full(n_sites, -1)
    place[numbers - 1] = np.arange(len(numbers))
    kept, pieces = [], []
    for index, columns in enumerate(partitions._columns(n_sites)):
        if len(own := place[columns][place[columns] >= 0]):
            piece = replace(alignment, codes=alignment.codes[:, own], site_numbers=numbers[own])
            kept.append(index)
            pieces.append(_retyped(piece, partitions.names[index], partitions._data_types[index]))
    if not kept:
        raise InputError("none of the sites that were chosen lies in a partition")
    if lost := len(numbers) - sum(len(piece.site_numbers) for piece in pieces):
        warn(f"{lost:,} of the {len(numbers):,} sites lie in no partition, and are left out")
    lengths = partitions._tree_lengths
    return Partitions(
        tuple(partitions.names[index] for index in kept),
        tuple(site_list_text(piece.site_numbers) for piece in pieces),
        tuple(partitions.models[index] for index in kept),
        tuple(piece.data_type for piece in pieces),
        lengths and tuple(lengths[index] for index in kept),
    ), pieces


def _retyped(piece: Alignment, name: str, data_type: str | None) -> Alignment:
    """A piece of a protein alignment may be DNA, by declaration or by nearly all its letters."""
    if piece.data_type != "protein" or data_type not in (None, "dna"):
        if data_type not in (None, piece.data_type):
            raise InputError(
                f"partition {shown(name)} is for {TYPE_NAMES[str(data_type)]} data, but the "
                f"alignment was read as {TYPE_NAMES[piece.data_type]}; if it has both, pass the "
                "partitions to read_alignment too"
            )
        return piece
    letters = spell_state_sets(piece.state_sets, "protein")
    counts = dict(
        zip(letters, np.bincount(piece.codes.ravel(), minlength=len(letters)), strict=True)
    )
    masks = [mask_of(letter, "dna") for letter in letters]
    foreign = [
        letter for letter, mask in zip(letters, masks, strict=True) if counts[letter] and not mask
    ]
    bases, known = (
        sum(counts[base] for base in "ACGT"),
        piece.codes.size - counts.get("?", 0) - counts["N"],
    )
    if data_type is None and (foreign or bases < max(0.9 * known, _FEWEST_LETTERS_TO_GUESS)):
        return piece
    if foreign:
        raise InputError(f"partition {shown(name)} is for DNA, but holds {listing(foreign)}")
    if not counts["T"] and counts.get("?") and bases >= _FEWEST_LETTERS_TO_GUESS:
        raise InputError(
            f"partition {shown(name)} has no T: if it is RNA, its U was read as an unknown amino "
            "acid. Declare it as DNA in the partitions, and pass them to read_alignment too"
        )
    code_of, state_sets = number_masks(filter(None, masks), "dna")
    table = np.array([code_of.get(mask, 0) for mask in masks], dtype=np.uint8)
    return replace(piece, codes=table[piece.codes], state_sets=state_sets, data_type="dna")
