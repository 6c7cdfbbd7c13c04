"""The likelihoods in MCMCTree's ``in.BV``, which ``date`` can take in place of the sequences."""

from dataclasses import dataclass, field

import numpy as np

from dendropy_cir.common.arguments import checked_choice
from dendropy_cir.formats.hessian import LocusHessian, parse_hessians
from dendropy_cir.formats.source import Readable, Source

_N_STATES = {"dna": 4, "protein": 20, "codon": 61, "binary": 2}


@dataclass(frozen=True, eq=False)
class Hessian:
    """Each locus's branch lengths, with the log-likelihood's gradient and Hessian there.

    ``read_hessian`` makes one, and ``date`` takes it.

    Attributes
    ----------
    name
        The name of the file.
    data_type
        The type of the sequences that it was made from.
    """

    name: str
    data_type: str
    _loci: tuple[LocusHessian, ...] = field(repr=False)

    def __len__(self) -> int:
        """The number of loci."""
        return len(self._loci)

    @property
    def _least_sites(self) -> float:
        """Roughly the fewest sites that could give these Hessians, by Poisson counts of changes."""
        return sum(
            float(np.median(-locus.hessian.diagonal() * locus.lengths)) for locus in self._loci
        )

    @property
    def _saturation(self) -> float:
        """The share of sites at which unrelated sequences differ, if all states are as common."""
        return 1 - 1 / _N_STATES[self.data_type]


def read_hessian(source: Readable, data_type: str = "dna") -> Hessian:
    r"""Read the ``in.BV`` of baseml or codeml, or the ``.mcmctree.hessian`` of IQ-TREE 3.

    Parameters
    ----------
    source
        A path, ``"-"`` for standard input, or an open file, with one locus or many.
    data_type
        ``"dna"``, ``"protein"``, ``"codon"`` or ``"binary"``, which the file does not say. Like
        MCMCTree's ``seqtype``, it sets how the likelihood of a long branch levels off.

    Returns
    -------
    Hessian
        For ``date(tree, None, hessian=...)``.

    Raises
    ------
    InputError
        If the file is broken or cut short.

    Examples
    --------
    >>> import io
    >>> text = "3\n(a:.1,b:.2,c:.3);\n.1 .2 .3\n0 0 0\nHessian\n-90 0 0\n0 -40 0\n0 0 -20\n"
    >>> len(read_hessian(io.StringIO(text)))
    1
    """
    checked_choice("data_type", data_type, tuple(_N_STATES))
    opened = Source(source)
    with opened.named_in_errors():
        return Hessian(opened.name, data_type, tuple(parse_hessians(opened.text)))
