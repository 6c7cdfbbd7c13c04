"""The public ``Partitions``, read from a file along with any data that it holds or names."""

import os
from collections.abc import Iterable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any, NamedTuple, TypeAlias, cast

import dendropy
import numpy as np

from dendropy_cir.common.errors import InputError
from dendropy_cir.common.messages import errors_in, shown
from dendropy_cir.common.types import Ints
from dendropy_cir.data.alignments.loci import ALIGNMENT_SCHEMAS, read_files, read_sequences
from dendropy_cir.data.alignments.sites import SiteLists, site_list_text
from dendropy_cir.data.subsets import by_name, side_by_side, site_list_of
from dendropy_cir.formats.partitions import ParsedPartitions, parse_partitions
from dendropy_cir.formats.records import Sequences, check_unique
from dendropy_cir.formats.source import Readable, Source, as_source, checked_schema, detect_schema
from dendropy_cir.models.model import Model
from dendropy_cir.models.partitioned import PartitionedModel
from dendropy_cir.models.substitution.reversible import data_type_of

_TYPE_WORDS: dict[str, str | None] = {
    **dict.fromkeys(("dna", "dnaf", "rna", "nt"), "dna"),
    **dict.fromkeys(("aa", "prot", "protein"), "protein"),
    **dict.fromkeys(("bin", "binf", "binary"), "binary"),
    **dict.fromkeys(("auto", "autof", "autox")),  # protein to RAxML, but PhyKIT writes it for DNA
    **dict.fromkeys(("mfp", "mf")),  # which name no model either
}
_RAXML_FREQUENCIES = {"F": "+F", "X": "+FO"}


class _OwnData(NamedTuple):
    """The alignment that a partition file holds or names, or why it cannot be read."""

    name: str
    sequences: Sequences | InputError
    path: Path | None


@dataclass(frozen=True)
class Partitions:
    """Named sets of an alignment's sites, as ``read_partitions`` returns them.

    Attributes
    ----------
    names
        The name of each partition.
    sites
        Each partition's sites, as a list in NEXUS notation, numbered from 1.
    models
        The ``Model`` that the file gives each partition, or ``None`` where it gives none.
    """

    names: tuple[str, ...]
    sites: tuple[str, ...] = field(repr=False)
    models: tuple[Model | None, ...] = field(repr=False)
    _data_types: tuple[str | None, ...] = field(repr=False)
    _tree_lengths: tuple[float, ...] | None = field(default=None, repr=False)
    _charsets: tuple[tuple[str, str], ...] = field(default=(), repr=False)
    _speeds: tuple[float, ...] | None = field(default=None, repr=False)
    _takes_rates: bool = field(default=False, repr=False)  # whether a bare matrix gets those of -m
    _is_codons: bool = field(default=False, repr=False)  # whose frame starts anew in each locus
    _data: "_OwnData | None" = field(default=None, repr=False, compare=False)

    def _own_sequences(self) -> tuple[str, Sequences]:
        """The name of the data that these partitions hold or name, and a copy of them."""
        if self._data is None:
            raise InputError(
                "no alignment was given, and the partitions neither hold nor name one; use -s"
            )
        name, sequences = self._data.name, self._data.sequences
        if isinstance(sequences, InputError):
            raise InputError(f"{name}: {sequences}")
        return name, replace(sequences, rows=list(sequences.rows), notes=list(sequences.notes))

    def _columns(self, n_sites: int) -> list[Ints]:
        """Each partition's 0-based sites."""
        lists = SiteLists(dict(self._charsets), n_sites)
        owners = np.full(n_sites, -1)  # the partition of each site so far
        all_columns: list[Ints] = []
        for index, (name, sites) in enumerate(zip(self.names, self.sites, strict=True)):
            with errors_in(f"partition {shown(name)}"):
                columns = lists.columns(sites)
            if not len(columns):
                raise InputError(f"partition {shown(name)} has no sites")
            shared = columns[owners[columns] >= 0]
            if len(shared):
                other = owners[shared[0]]
                raise InputError(
                    f"the partitions {shown(self.names[other])} and {shown(name)} overlap in "
                    f"{np.count_nonzero(owners[shared] == other):,} sites, from site "
                    f"{shared[0] + 1}; choose among them by a CHARPARTITION in a file, or by a "
                    "dict in Python"
                )
            owners[columns] = index
            all_columns.append(columns)
        return all_columns


PartitionSource: TypeAlias = (
    Partitions | Readable | Source | Mapping[str, Any] | Sequence[Any] | dendropy.DataSet | None
)


def read_partitions(source: Readable | Source, *, charpartition: str | None = None) -> Partitions:
    r"""Read a NEXUS, RAxML or IQ-TREE partition file.

    Parameters
    ----------
    source
        A path, ``"-"`` for standard input, or an open file. ``"codons"`` stands for the three
        codon positions. A folder of alignments, or a PAML file of several loci, gives a partition
        for each locus.
    charpartition
        The name of the partitioning scheme to use, of several in a NEXUS file.

    Returns
    -------
    Partitions
        For the ``partitions`` argument of other functions. They carry any alignment that the file
        holds or names.

    Raises
    ------
    InputError
        If the file is broken, defines no partitions, or leaves the choice of scheme open.

    Examples
    --------
    >>> import io
    >>> read_partitions(io.StringIO("DNA, a = 1-90\nLG+G4, b = 91-120")).models
    (None, Model.parse('LG+G4'))
    """
    return load_partitions(source, charpartition)


def load_partitions(
    source: Readable | Source,
    charpartition: str | None = None,
    schema: str | None = None,
    data_type: str | None = None,
) -> Partitions:
    """Read partitions, given the format and data type of any alignment that they hold or name."""
    if isinstance(source, str) and source == "codons":
        return Partitions(
            names=("codon1", "codon2", "codon3"),
            sites=("1-.\\3", "2-.\\3", "3-.\\3"),
            models=(None,) * 3,
            _data_types=("dna",) * 3,
            _is_codons=True,
        )
    source = as_source(source)
    schema = checked_schema(schema, ALIGNMENT_SCHEMAS)
    with source.named_in_errors():
        if source.folder or _is_plain_alignment(source.text):
            sequences = read_sequences(source, schema, data_type)
            return _partitions_of_loci(source.name, source.path, sequences)
        scheme_name = str(charpartition) if charpartition else charpartition
        parsed = parse_partitions(source.text, scheme_name)
        data = None
        paths = {file: _find_file(source, file) for file in parsed.files.values()}
        if len(paths) > 1:
            data = _OwnData(source.name, _join_files(parsed, paths, schema, data_type), None)
        elif paths or parsed.has_matrix:
            data_source = Source(*paths.values()) if paths else source
            try:
                if paths and not os.path.isfile(data_source.name):
                    raise InputError("there is no such file")
                sequences = read_sequences(data_source, schema, data_type)
                data = _OwnData(data_source.name, sequences, data_source.path)
            except InputError as error:  # which matters only if no other alignment is given
                data = _OwnData(data_source.name, error, data_source.path if paths else None)
        return replace(_checked(parsed), _data=data)


def _is_plain_alignment(text: str) -> bool:
    with suppress(InputError):
        return detect_schema(text) in ("phylip", "fasta")
    return False


def _partitions_of_loci(name: str, path: Path | None, sequences: Sequences) -> Partitions:
    if not sequences.loci:
        raise InputError("this is one alignment with no loci or partitions; give it with -s")
    names, sites = zip(*sequences.loci.items(), strict=True)
    kinds = {sites: kind for kind, sites in sequences.mixed_types}
    data = _OwnData(name, sequences, path)
    return Partitions(
        names,
        sites,
        models=(None,) * len(names),
        _data_types=tuple(map(kinds.get, sites)),
        _data=data,
    )


def _find_file(source: Source, file: str) -> Path:
    """Find a file that another names: beside it or, as in IQ-TREE, in the working directory."""
    near = source.path.parent / file if source.path else Path(file)
    return near if os.path.isfile(near) else Path(file)


def _join_files(
    parsed: ParsedPartitions, paths: dict[str, Path], schema: str | None, data_type: str | None
) -> Sequences:
    """Join the files that the character sets name, and renumber the sets' sites to match."""
    joined = read_files(paths, schema, data_type)
    whole = SiteLists(joined.charsets, len(joined.rows[0]))
    for name, sites in parsed.charsets.items():
        if name not in parsed.files:
            if any(word[0].isdigit() for word in sites.split()):
                raise InputError(f"the charset {shown(name)} names no file, but others do")
            continue
        columns = whole.charset(parsed.files[name])
        with errors_in(f"the charset {shown(name)}"):
            in_file = SiteLists({}, len(columns)).columns(sites)
        parsed.charsets[name] = site_list_text(columns[in_file] + 1)
    return joined


def as_partitions(given: PartitionSource) -> Partitions | None:
    """Turn a ``partitions`` argument into ``Partitions``, reading its file if need be."""
    if isinstance(given, Partitions | None):
        return given
    if isinstance(given, dendropy.DataSet):
        matrices = given.char_matrices
        if len(matrices) != 1:
            return _of_objects(matrices)
        sequences = side_by_side({"the DataSet's matrix": matrices[0]})
        data = _OwnData("the DataSet", replace(sequences, loci={}, charsets={}), None)
        return replace(_of_objects(matrices[0].character_subsets), _data=data)
    if isinstance(given, Mapping | list | tuple):
        return _of_objects(given)
    return read_partitions(cast(Readable, given))


def _of_objects(given: Iterable[Any]) -> Partitions:
    """The partitions of some matrices, or of some sets of sites; by their keys or their labels."""
    named = by_name(given, "part")
    if not named:
        raise InputError("the partitions are empty: there are no character subsets or matrices")
    if all(isinstance(part, dendropy.CharacterMatrix) for part in named.values()):
        return _partitions_of_loci("the matrices", None, side_by_side(named))
    sites = tuple(site_list_of(name, part) for name, part in named.items())
    return Partitions(
        tuple(named), sites, models=(None,) * len(named), _data_types=(None,) * len(named)
    )


def partitions_of(model: PartitionedModel) -> Partitions:
    """The partitions that a partitioned model describes, with its models."""
    types = tuple(data_type_of(part.substitution.n_states) for part in model.models)
    return Partitions(model.names, model.sites, model.models, types)


def _checked(parsed: ParsedPartitions) -> Partitions:
    """Check a parsed partition file, and settle each partition's name, model and data type."""
    listed = parsed.partitions
    if not listed:
        raise InputError("the file defines no character sets or partitions")
    labels = [partition.label for partition in listed if partition.label]
    as_models = parsed.labels_are_models or any(map(_looks_like_a_model, labels))
    names, models, types = [], [], []
    for number, partition in enumerate(listed, 1):
        if as_models:
            name = partition.name
            model_text = partition.label
        else:
            name = partition.label or partition.name
            model_text = ""
        names.append(name or f"part{number}")
        with errors_in(f"partition {shown(names[-1])}"):
            model, data_type = _model_and_data_type(model_text, partition.data_type)
        models.append(model)
        types.append(data_type)
    check_unique(names, "partition")
    lengths = tuple(
        partition.tree_length for partition in listed if partition.tree_length is not None
    )
    if 0 < len(lengths) < len(listed):
        raise InputError("only some partitions have a tree length in braces; give all, or none")
    speeds = tuple(partition.speed or 1.0 for partition in listed)
    return Partitions(
        names=tuple(names),
        sites=tuple(partition.sites for partition in listed),
        models=tuple(models),
        _data_types=tuple(types),
        _tree_lengths=lengths or None,
        _charsets=tuple(parsed.charsets.items()),
        _speeds=speeds if any(partition.speed for partition in listed) else None,
        _takes_rates=parsed.from_lines,
    )


def _looks_like_a_model(label: str) -> bool:
    """Whether a label is meant as a model, even an unsupported one, and not as a name."""
    if label.lower() in _TYPE_WORDS:
        return False
    try:
        Model.parse(label)
    except InputError as error:
        return "{" in label or "+G" in label.upper() or "neither a" not in str(error)
    return True


def _model_and_data_type(label: str, type_word: str) -> tuple[Model | None, str | None]:
    """Read a partition's label as a model or a data type; ``type_word`` is any declared type."""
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
