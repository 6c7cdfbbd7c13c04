"""Read the state objects of a DendroPy matrix, and make those of a new one."""

from collections.abc import Iterable
from typing import IO, Any

import dendropy
from dendropy.datamodel.charstatemodel import StateAlphabet, StateIdentity

from dendropy_cir.formats.alphabets import DECLARED_TYPES, type_with_states
from dendropy_cir.formats.records import Placeholders


class Characters(dict[Any, str]):
    """Maps each DendroPy state of a matrix to one character, worked out on first use."""

    def __init__(self, chars: dendropy.CharacterMatrix) -> None:
        self.placeholders = Placeholders()
        for alphabet in getattr(chars, "state_alphabets", ()):
            self.update(dict.fromkeys((alphabet.gap_state, alphabet.no_data_state), "?"))

    def __missing__(self, state: Any) -> str:
        if isinstance(state, StateIdentity):
            members = [
                self.get(member) or str(member.symbol) for member in state.fundamental_states
            ]
        else:
            members = ["?" if state is None else str(state)]
        if "-" in members or getattr(state, "symbol", None) == "?":
            members = ["?"]
        written = "".join(symbol if len(symbol) == 1 else f"<{symbol}>" for symbol in members)
        self[state] = self.placeholders.character(written)
        return self[state]


def data_type_of(chars: dendropy.CharacterMatrix) -> str:
    """The data type of a DendroPy matrix: ``dna``, ``protein`` or ``binary``."""
    if chars.data_type != "standard":
        return DECLARED_TYPES[chars.data_type]
    return type_with_states(
        str(state.symbol)
        for alphabet in chars.state_alphabets
        for state in alphabet.fundamental_state_iter()
        if state is not alphabet.gap_state
    )


class ProteinMatrixWithSets(dendropy.ProteinCharacterMatrix):  # type: ignore[misc]
    """A protein matrix with sets of states, such as J, for which DendroPy has no symbol.

    Each set keeps its members but shows as X, the nearest symbol that DendroPy reads back.
    NEXUS can spell the members, and does.
    """

    def _format_and_write_to_stream(self, stream: IO[str], schema: str, **options: Any) -> None:
        if schema.lower() == "nexus":
            options.setdefault("discrete_character_state_value_format_fn", _nexus_spelling)
        super()._format_and_write_to_stream(stream, schema, **options)


def _nexus_spelling(state: StateIdentity) -> str:
    is_our_set = state.symbol == "X" and state is not dendropy.PROTEIN_STATE_ALPHABET["X"]
    return f"{{{''.join(state.fundamental_symbols)}}}" if is_our_set else str(state)


def empty_matrix(
    data_type: str, spellings: list[str], taxon_namespace: dendropy.TaxonNamespace
) -> tuple[dendropy.CharacterMatrix, list[StateIdentity]]:
    """A matrix with no rows yet, and its state for each spelling."""
    if data_type == "binary":
        matrix = dendropy.StandardCharacterMatrix(
            taxon_namespace=taxon_namespace,
            default_state_alphabet=dendropy.new_standard_state_alphabet("01"),
        )
    elif data_type == "dna":
        matrix = dendropy.DnaCharacterMatrix(taxon_namespace=taxon_namespace)
    else:
        matrix = dendropy.ProteinCharacterMatrix(taxon_namespace=taxon_namespace)
    known = matrix.default_state_alphabet.full_symbol_state_map
    sets = {spelling: _protein_set(spelling) for spelling in spellings if spelling not in known}
    if sets:
        matrix = ProteinMatrixWithSets(taxon_namespace=taxon_namespace)
        matrix.state_alphabets.clear()
        matrix.default_state_alphabet = _protein_alphabet_with(sets.values())
    return matrix, [sets.get(spelling) or known[spelling] for spelling in spellings]


def _protein_set(spelling: str) -> StateIdentity:
    members = "IL" if spelling == "J" else spelling
    return StateIdentity(
        symbol="X",
        state_denomination=StateAlphabet.AMBIGUOUS_STATE,
        member_states=[dendropy.PROTEIN_STATE_ALPHABET[member] for member in members],
    )


def _protein_alphabet_with(sets: Iterable[StateIdentity]) -> StateAlphabet:
    """A copy of DendroPy's protein alphabet, which all matrices share, with these sets added."""
    shared = dendropy.PROTEIN_STATE_ALPHABET
    alphabet = StateAlphabet()
    vars(alphabet).update(vars(shared))
    # NeXML cannot hold the nameless sets that DendroPy's NEXUS reader adds to the shared one.
    named = [state for state in shared.ambiguous_state_iter() if state.symbol]
    alphabet._ambiguous_states = [*named, *sets]
    alphabet._polymorphic_states = []
    alphabet._state_identities = (*alphabet._fundamental_states, *alphabet._ambiguous_states)
    return alphabet
