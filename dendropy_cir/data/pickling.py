"""Pickling of results that hold DendroPy objects.

Plain pickle follows a tree's links recursively, and overflows on a caterpillar tree of some 200
leaves. It also cannot load DendroPy's alphabets, and would copy the states that all DNA matrices
must share.
"""

import io
import pickle
from typing import Any, Self, SupportsIndex

import dendropy
from dendropy.datamodel import charstatemodel
from dendropy.utility.container import FrozenOrderedDict, OrderedCaselessDict

_PROTOCOL = 5
_SHARED_ALPHABETS = {
    alphabet: name
    for name, alphabet in vars(charstatemodel).items()
    if isinstance(alphabet, charstatemodel.StateAlphabet)
}
_SHARED_STATES = {
    state: (alphabet, state.symbol)
    for alphabet in _SHARED_ALPHABETS
    for state in alphabet.state_iter()
    if state.symbol
}


class Picklable:
    """Base class that lets a result pickle, however deep its trees. Shared objects stay shared."""

    def __reduce_ex__(self, protocol: SupportsIndex) -> tuple[Any, ...]:
        stream = io.BytesIO()
        _FlatPickler(stream).dump_all(self)
        return load_flat, (stream.getvalue(),)

    def __copy__(self) -> Self:
        copy = object.__new__(type(self))
        vars(copy).update(vars(self))
        return copy


class _FlatPickler(pickle.Pickler):
    """A pickler that avoids recursion: it writes nodes and edges empty, and their content later."""

    def __init__(self, stream: io.BytesIO) -> None:
        super().__init__(stream, _PROTOCOL)
        self._unfilled: list[object] = []

    def dump_all(self, result: object) -> None:
        """Write the result, then the attributes of its nodes and edges in rounds."""
        self.dump(result)
        while self._unfilled:
            batch, self._unfilled = self._unfilled, []
            self.dump([(thing, vars(thing)) for thing in batch])
        self.dump([])

    def reducer_override(self, thing: Any) -> Any:
        """Defer nodes and edges, and refer to DendroPy's shared alphabets and states by name."""
        if isinstance(thing, dendropy.Node | dendropy.Edge):
            self._unfilled.append(thing)
            return object.__new__, (type(thing),)
        if isinstance(thing, Picklable):
            return object.__reduce_ex__(thing, _PROTOCOL)
        if isinstance(thing, FrozenOrderedDict | OrderedCaselessDict):
            return type(thing), (list(thing.items()),)
        if isinstance(thing, charstatemodel.StateAlphabet) and thing in _SHARED_ALPHABETS:
            return shared_alphabet, (_SHARED_ALPHABETS[thing],)
        if isinstance(thing, charstatemodel.StateIdentity) and thing in _SHARED_STATES:
            return charstatemodel.StateAlphabet.__getitem__, _SHARED_STATES[thing]
        return NotImplemented


# Pickles name these two functions, so they must stay where they are.


def load_flat(content: bytes) -> Any:
    """Load a result that ``Picklable`` wrote."""
    unpickler = pickle.Unpickler(io.BytesIO(content))
    result = unpickler.load()
    while batch := unpickler.load():
        for thing, attributes in batch:
            vars(thing).update(attributes)
    return result


def shared_alphabet(name: str) -> Any:
    """One of DendroPy's global state alphabets, by name."""
    return getattr(charstatemodel, name)
