"""Lists of sites in NEXUS notation, and the choice of the columns to read."""

import re

import numpy as np

from dendropy_cir.common.errors import InputError
from dendropy_cir.common.messages import listing, shown
from dendropy_cir.common.types import Bools, Ints
from dendropy_cir.formats import limits
from dendropy_cir.formats.records import Sequences
from dendropy_cir.formats.tokens import QUOTED, unquote

_ITEM = re.compile(
    r"(?P<first>[0-9]{1,18}|\.)(?:\s*-\s*(?P<last>[0-9]{1,18}|\.))?"
    rf"(?:\s*\\\s*(?P<step>[0-9]{{1,18}}))?(?![^\s,])|{QUOTED}|[^\s,]+"
)


class SiteLists:
    """Resolves lists such as ``1-900\\3 1000-. coding`` against a file's character sets."""

    def __init__(self, charsets: dict[str, str], n_sites: int) -> None:
        self._charsets = charsets
        self._n_sites = n_sites
        self._resolved: dict[str, Ints] = {}
        self._by_key: dict[str, list[str]] = {}
        for name in charsets:
            self._by_key.setdefault(_key(name), []).append(name)

    def parse(self, sites: str) -> Bools:
        """A mask of the sites in a list."""
        chosen = np.zeros(self._n_sites, dtype=bool)
        chosen[self.columns(sites)] = True
        return chosen

    def columns(self, sites: str, within: tuple[str, ...] = ()) -> Ints:
        """The list's 0-based sites, in order, at a cost that ignores all other sites."""
        runs: list[Ints] = [np.arange(0)]
        size = 0
        for item in _ITEM.finditer(sites):
            if item["first"]:
                runs.append(np.arange(*self._range(item).indices(self._n_sites)))
            elif self._names(unquote(item[0])):
                runs.append(self.charset(unquote(item[0]), within))
            elif item[0].lower() == "all":
                runs.append(np.arange(self._n_sites))
            else:
                raise InputError(
                    f"{shown(item[0])} in the site list {shown(sites.strip())} is neither a "
                    "character set nor a site or range such as 7, 1-900 or 1-900\\3"
                )
            size += len(runs[-1])
            if size > 2 * self._n_sites:  # so that a list which repeats itself cannot fill memory
                runs = [_union(runs)]
                size = self._n_sites
        if len(runs) == 2 and len(runs[0]) == 0:  # a single item is sorted already
            return runs[1]
        return _union(runs)

    def charset(self, wanted: str, within: tuple[str, ...] = ()) -> Ints:
        """The 0-based sites of a character set."""
        names = self._names(wanted)
        if len(names) != 1:
            known = listing(self._charsets, 50) or "none"
            raise InputError(f"no single charset is named {shown(wanted)}; the file has {known}")
        name = names[0]
        if name in within:
            raise InputError(f"the charset {shown(name)} is defined in terms of itself")
        limits.check_limit(len(within), limits.MAX_NESTING, "nested character sets")
        if name not in self._resolved:
            self._resolved[name] = self.columns(self._charsets[name], (*within, name))
        return self._resolved[name]

    def _names(self, wanted: str) -> list[str]:
        return [wanted] if wanted in self._charsets else self._by_key.get(_key(wanted), [])

    def _range(self, item: re.Match[str]) -> slice:
        """The slice of columns for one site or range, which counts from 1; ``.`` is the last."""
        first, last = (
            self._n_sites if end == "." else int(end)
            for end in (item["first"], item["last"] or item["first"])
        )
        step = int(item["step"] or 1)
        if item["step"] and not item["last"]:
            raise InputError(f"the step in '{item[0]}' needs a range, as in 1-900\\3 or 1-.\\3")
        if not (1 <= first <= last <= self._n_sites and step):
            # Without quotes, a shell turns 1-900\3 into 1-9003.
            lost_backslash = 1 <= last // 10 <= self._n_sites < last and step == 1
            hint = "; in a shell, put quotes around a step, as in '1-900\\3'"
            raise InputError(
                f"the sites '{item[0]}' are not a rising range within 1-{self._n_sites}"
                + (hint if lost_backslash else "")
            )
        return slice(first - 1, last, step)


def _key(name: str) -> str:
    return name.lower().replace(" ", "_")


def _union(runs: list[Ints]) -> Ints:
    """The sorted union of arrays of sites."""
    joined = np.sort(np.concatenate(runs), kind="stable")
    return joined[np.diff(joined, prepend=-1) > 0]


def places_of(site_numbers: Ints, n_sites: int) -> Ints:
    """For each site of the file, its column among those that were kept, or -1."""
    places = np.full(n_sites, -1)
    places[site_numbers - 1] = np.arange(len(site_numbers))
    return places


def choose_columns(
    sequences: Sequences, charset: str | None, sites: str | None, *, mixed: bool = False
) -> tuple[Ints | None, str | None]:
    """The 0-based columns to read (None for all), and the data type declared for them.

    Unless they may be ``mixed``, they must be of one type.
    """
    n_sites = len(sequences.rows[0])
    lists = SiteLists(sequences.charsets, n_sites)
    chosen = np.ones(n_sites, dtype=bool)
    if charset is not None:
        chosen &= np.isin(np.arange(n_sites), lists.charset(charset))
    if sites is not None:
        if not isinstance(sites, str):
            raise InputError("sites must be text, such as '1-900\\3'")
        chosen &= lists.parse(sites)
    n_selected = chosen.sum()
    kept = np.ones(n_sites, dtype=bool)
    for excluded in sequences.excluded.values():
        kept[lists.columns(excluded)] = False
    for included, listed in sequences.switches:
        kept[lists.columns(listed)] = included
    chosen &= kept
    if not chosen.any():
        cause = (
            "the file's EXSET, EXCLUDE or ELIMINATE leaves" if n_selected else "the selection has"
        )
        raise InputError(f"{cause} no sites")
    one_type = sequences.mixed_types and not mixed
    data_type = _mixed_type(sequences, lists, chosen) if one_type else None
    columns = None if chosen.all() else np.flatnonzero(chosen)
    return columns, data_type or sequences.data_type


def charset_columns(sequences: Sequences, site_numbers: Ints) -> dict[str, Ints]:
    """Each character set as 0-based columns among the sites that were kept, if it has any."""
    n_sites = len(sequences.rows[0])
    lists = SiteLists(sequences.charsets, n_sites)
    places = places_of(site_numbers, n_sites)
    by_lower_name: dict[str, tuple[str, Ints]] = {}
    for name, sites in sequences.charsets.items():
        try:
            if name.lower() in by_lower_name:
                raise InputError("DendroPy cannot hold two names that differ only in case")
            kept = places[lists.columns(sites, (name,))]
            by_lower_name[name.lower()] = name, kept[kept >= 0]
        except InputError as error:
            sequences.notes.append(f"the charset {shown(name)} is left out: {error}")
    return {name: columns for name, columns in by_lower_name.values() if columns.size}


def _mixed_type(sequences: Sequences, lists: SiteLists, chosen: Bools) -> str:
    """The one declared data type that covers all the ``chosen`` sites, or else an error."""
    for data_type in dict(sequences.mixed_types):
        parts = " ".join(sites for other, sites in sequences.mixed_types if other == data_type)
        if lists.parse(parts)[chosen].all():
            return data_type
    parts = ", ".join(f"{kind} at {sites.strip()}" for kind, sites in sequences.mixed_types[:20])
    charsets = f" or --charset ({listing(sequences.charsets, 50)})" if sequences.charsets else ""
    what = "the loci are of several types" if sequences.loci else "the file has DATATYPE=MIXED"
    raise InputError(
        f"{what} ({parts}); choose sites of one type with --sites{charsets}"
        ", or give partitions for DNA beside protein"
    )


def site_list_text(numbers: Ints) -> str:
    r"""Rising site numbers as a list that reads back.

    >>> site_list_text(np.array([1, 4, 7, 9, 10, 11, 20]))
    '1-7\\3 9-11 20'
    """
    steps = np.diff(numbers)
    ends = np.append(np.flatnonzero(np.diff(steps)) + 1, len(steps))  # of each run of one step
    items = []
    start = 0
    while start < len(numbers):
        stop = int(ends[np.searchsorted(ends, start, "right")]) if start < len(steps) else start
        if stop - start < 2:
            items.append(str(numbers[start]))
            stop = start
        else:
            step = "" if steps[start] == 1 else f"\\{steps[start]}"
            items.append(f"{numbers[start]}-{numbers[stop]}{step}")
        start = stop + 1
    return " ".join(items)
