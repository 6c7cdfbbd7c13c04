"""Fits, comparisons, genes' rates and dates as JSON that later releases can read back."""

import json
import math
import os
from pathlib import Path
from typing import TYPE_CHECKING, Any, TypeAlias

import numpy as np

from dendropy_cir import __version__
from dendropy_cir.analyses.compare.result import Comparison
from dendropy_cir.analyses.fit.result import Fit
from dendropy_cir.common.errors import InputError
from dendropy_cir.report import fits
from dendropy_cir.report.files import write_atomic
from dendropy_cir.report.upgrade import upgraded

if TYPE_CHECKING:
    from dendropy_cir.analyses.date.result import Dates
    from dendropy_cir.analyses.gene_rates.result import GeneRates

Result: TypeAlias = "Fit | Comparison | GeneRates | Dates"
FORMAT, FORMAT_VERSION = "dendropy-cir", 4


def json_text(content: object) -> str:
    """Encode as strict JSON, in which infinities become the strings "inf" and "-inf"."""
    return json.dumps(_plain(content), indent=1, allow_nan=False) + "\n"


def _plain(value: Any) -> Any:
    """Convert NumPy values, tuples and infinities, at any depth, to what JSON can hold."""
    if isinstance(value, np.ndarray | np.generic):
        value = value.tolist()
    if isinstance(value, dict):
        return {key: _plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_plain(item) for item in value]
    return str(value) if isinstance(value, float) and not math.isfinite(value) else value


def result_text(result: Result, **more: object) -> str:
    """A result as the text of its JSON file, with ``more`` added to the header."""
    header = {"format": FORMAT, "format_version": FORMAT_VERSION, "written_by": __version__} | more
    return json_text(header | _record(result))


def _record(result: Result) -> dict[str, Any]:
    """A result of any kind as a record for JSON."""
    if isinstance(result, Fit):
        return {"kind": "fit"} | fits.fit_or_search_record(result)
    if isinstance(result, Comparison):
        return {"kind": "comparison"} | fits.comparison_record(result)
    from dendropy_cir.report import dates, gene_rates  # which are slow to import

    if isinstance(result, gene_rates.GeneRates):
        return {"kind": "gene rates"} | gene_rates.gene_rates_record(result)
    if isinstance(result, dates.Dates):
        fit = result.fit and fits.fit_record(result.fit)
        return {"kind": "dates"} | dates.dates_record(result) | {"fit": fit}
    kind = type(result).__name__
    raise InputError(f"only Dates, GeneRates, a Fit or a Comparison can be saved, not {kind}")


def _result_from(record: dict[str, Any]) -> Result:
    """Rebuild a result from what ``_record`` wrote."""
    if record["kind"] == "fit":
        return fits.fit_or_search_from(record)
    if record["kind"] == "comparison":
        return fits.comparison_from(record)
    from dendropy_cir.report import dates, gene_rates  # which are slow to import

    if record["kind"] == "gene rates":
        return gene_rates.gene_rates_from(record)
    if record["kind"] == "dates":
        return dates.dates_from_record(record, record["fit"] and fits.fit_from(record["fit"]))
    raise KeyError(record["kind"])


def save_result(result: Result, path: str | os.PathLike[str], *, force: bool = False) -> None:
    """Write a result as JSON that later releases can read. The file is whole or untouched.

    Parameters
    ----------
    result
        A ``Fit``, ``Search``, ``Comparison``, ``GeneRates`` or ``Dates``.
    path
        The file to write.
    force
        Whether to replace a file that exists.

    Examples
    --------
    >>> import tempfile
    >>> import dendropy
    >>> import dendropy_cir as dc
    >>> tree = dendropy.Tree.get(data="((a:0.1,b:0.2):0.1,c:0.3,d:0.1);", schema="newick")
    >>> result = dc.fit(tree, dc.simulate(tree, "JC", 500, rng=1), "JC")
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     dc.save_result(result, f"{folder}/fit.json")
    ...     dc.load_result(f"{folder}/fit.json").log_likelihood == result.log_likelihood
    True
    """
    write_atomic(path, result_text(result), force=force)


def load_result(path: str | os.PathLike[str]) -> Result:
    """Read a result that ``save_result``, or the command's ``-o`` or ``--json``, wrote.

    Parameters
    ----------
    path
        The JSON file.

    Returns
    -------
    Fit | Search | Comparison | GeneRates | Dates
        The result, with its own copies of the tree and the taxa.

    Examples
    --------
    >>> import tempfile
    >>> import dendropy
    >>> import dendropy_cir as dc
    >>> tree = dendropy.Tree.get(data="((a:0.1,b:0.2):0.1,c:0.3,d:0.1);", schema="newick")
    >>> chars = dc.simulate(tree, "JC", 500, rng=1)
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     dc.save_result(dc.fit(tree, chars, "JC"), f"{folder}/fit.json")
    ...     saved = dc.load_result(f"{folder}/fit.json")
    >>> saved.name, saved.n_sites
    ('JC', 500)
    """
    try:
        record = json.loads(Path(path).read_bytes())
    except OSError as error:
        raise InputError(f"cannot read {path}: {error.strerror}") from None
    except (ValueError, RecursionError) as error:
        raise InputError(f"{path} is not a JSON result: {error}") from None
    if isinstance(record, dict) and record.keys() == {"verdict", "genes"}:
        raise InputError(
            f"{path} is a table of many genes, and holds no fit. For one of them, run: "
            "dendropy-cir rates -s GENE -t TREE --prune --branch-lengths free -m 'MODEL', with "
            "the MODEL that its row gives as lasting_model"
        )
    if not isinstance(record, dict) or record.get("format") != FORMAT:
        raise InputError(f"{path} is not a fit or a comparison saved by dendropy-cir")
    if record.get("format_version") not in range(1, FORMAT_VERSION + 1):
        raise InputError(
            f"{path} has format version {record.get('format_version')}, and this release reads "
            f"versions up to {FORMAT_VERSION}; upgrade dendropy-cir"
        )
    try:
        is_current = record["format_version"] == FORMAT_VERSION
        return _result_from(record if is_current else upgraded(record))
    except (LookupError, TypeError, ValueError, AttributeError, OverflowError) as error:
        cause = f"{error} is missing or unknown" if isinstance(error, KeyError) else error
        raise InputError(f"{path} is damaged: {cause}") from None
