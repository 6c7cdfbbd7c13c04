"""What PAML adds to PHYLIP: sites assigned to genes (option G), and counts of patterns (P)."""

import re

import numpy as np

from dendropy_cir.common.errors import InputError
from dendropy_cir.common.messages import shown
from dendropy_cir.common.types import Ints
from dendropy_cir.formats import limits
from dendropy_cir.formats.alphabets import without_space
from dendropy_cir.formats.phylip.reading import Line
from dendropy_cir.formats.records import Sequences

_GENES = re.compile(r"\s*G\s*([0-9]{1,9})((?:\s+[0-9]{1,9})*+)\s*")
_COUNT = re.compile(r"[0-9]{1,12}(?:\.0*)?")


def gene_lines(lines: list[Line], start: int) -> int:
    """How many lines from ``start`` on belong to option G."""
    end = start
    if start < len(lines) and _GENES.fullmatch(lines[start][1]):
        end += 1
        while end < len(lines) and without_space(lines[end][1]).isdigit():
            end += 1
    return end - start


def genes_of_sites(lines: list[Line], n_sites: int, options: str) -> Ints | None:
    """Each site's gene under option G, from 1.

    The file lists the genes' lengths, or a gene for every site. Either may count codons instead of
    bases. With options G and C, the genes are codon positions.
    """
    if not lines:
        return np.arange(n_sites) % 3 + 1 if "G" in options and "C" in options else None
    heading = _GENES.fullmatch(lines[0][1])
    assert heading
    n_genes = int(heading[1])
    rest = " ".join(line for _, line in lines[1:])
    if heading[2]:
        lengths = [int(word) for word in f"{heading[2]} {rest}".split() if _COUNT.fullmatch(word)]
        if len(lengths) != n_genes or n_sites not in (sum(lengths), 3 * sum(lengths)):
            raise InputError(
                f"option G needs the lengths of {n_genes} genes that add up to {n_sites} sites, "
                f"not {len(lengths)} that add up to {sum(lengths)}"
            )
        return np.repeat(np.arange(1, n_genes + 1), np.array(lengths) * (n_sites // sum(lengths)))
    marks = rest.split() if n_genes > 9 else list(without_space(rest))
    genes = np.array([int(mark) if _COUNT.fullmatch(mark) else 0 for mark in marks], dtype=int)
    if n_sites not in (len(genes), 3 * len(genes)) or not 0 < genes.min() <= genes.max() <= n_genes:
        raise InputError(
            f"option G needs a gene from 1 to {n_genes} for each of {n_sites} sites, "
            f"but has {len(genes)} marks"
        )
    return np.repeat(genes, n_sites // len(genes))


def pattern_counts(lines: list[Line], start: int, n_patterns: int) -> tuple[Ints, int]:
    """The counts that follow the sequences under option P, and the line after them."""
    words: list[str] = []
    while len(words) < n_patterns and start < len(lines):
        line_words = lines[start][1].split()
        if not_counts := [word for word in line_words if not _COUNT.fullmatch(word)]:
            raise InputError(
                f"option P needs a whole number of sites for each of {n_patterns} patterns, but "
                f"after {len(words)} comes a line with {shown(not_counts[0])}"
            )
        words += line_words
        start += 1
    if len(words) != n_patterns:
        raise InputError(f"option P needs counts of {n_patterns} patterns, but has {len(words)}")
    return np.array([int(word.partition(".")[0]) for word in words]), start


def repeat_patterns(sequences: Sequences, counts: Ints, file_size: int) -> None:
    """Expand the site patterns of option P into sites, in place."""
    n_sites = int(counts.sum())
    limits.check_shape(len(sequences.rows), n_sites)
    plausible = max(limits.PATTERN_ALLOWANCE, limits.MAX_PATTERN_RATIO * file_size)
    most = min(plausible, limits.MAX_BYTES)
    limits.check_limit(n_sites * len(sequences.rows), most, "symbols behind the site patterns")
    for index, row in enumerate(sequences.rows):
        symbols = np.frombuffer(row.encode("utf-32-le", "surrogatepass"), dtype="<u4")
        repeated = symbols.repeat(counts).tobytes()
        sequences.rows[index] = repeated.decode("utf-32-le", "surrogatepass")
    if sequences.genes is not None:
        sequences.genes = sequences.genes.repeat(counts)
