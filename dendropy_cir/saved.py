"""Results as JSON that later releases can read back, and the upgrade of earlier formats.

In an upgrade, a number that has no field any more is kept under ``superseded``, by its old name.
"""

import json
import math
import os
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple, TypeAlias, cast

import numpy as np

from dendropy_cir import __version__
from dendropy_cir.common.errors import InputError
from dendropy_cir.common.tables import Record
from dendropy_cir.data.encode import encode_tree
from dendropy_cir.fitting.contrast import rate_contrast
from dendropy_cir.likelihood.topology import topology_of
from dendropy_cir.output.files import write_atomic
from dendropy_cir.scoring.fit.result import Fit
from dendropy_cir.scoring.records import (
    model_from_record,
    rebuilt,
    record_of,
    tree_from,
)
from dendropy_cir.sites.compare.records import comparison_from, comparison_record
from dendropy_cir.sites.compare.result import Comparison
from dendropy_cir.sites.compare.verdict import conclusion_of
from dendropy_cir.trees.search.result import fit_or_search_from, fit_or_search_record

if TYPE_CHECKING:
    from dendropy_cir.dating.result import Dates
    from dendropy_cir.genes.result import GeneRates
    from dendropy_cir.genes.scan.result import GeneTest
    from dendropy_cir.sites.many_genes.result import GeneComparison
    from dendropy_cir.sites.nodes.ancestors import AncestralStates
    from dendropy_cir.sites.nodes.rates_result import SiteRates
    from dendropy_cir.trees.rank.result import TreeRanking
    from dendropy_cir.trees.support.result import BranchSupport

Result: TypeAlias = (
    "Fit | Comparison | GeneRates | Dates | SiteRates | AncestralStates | BranchSupport | "
    "TreeRanking | GeneComparison | GeneTest"
)
FORMAT = "dendropy-cir"
FORMAT_VERSION = 5
# Before format 4, the first four described the test of plain +CIR against +GC.
_SUPERSEDED_IN_A_TEST = (
    "null",
    "alternative",
    "statistic",
    "p_value",
    "free_rates_statistic",
    "free_rates_p_value",
    "guarded_p_value",
    "rate_correlation",
    "rate_correlation_interval",
)
_MAY_BE_MISSING_IN_A_TEST = (
    "fit",
    "null_fit",
    "jump_p_value",
    "drift_p_value",
    "weak",
    "rate_contrast",
    "rate_contrast_interval",
)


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


class _Kind(NamedTuple):
    """A class of results, and how one is turned into a record and back."""

    of_result: type
    write: Callable[[Any], Record]
    read: Callable[[Record], Any]


def _kinds() -> Iterator[tuple[str, _Kind]]:
    """Yield each kind of result by its name in the files. Later ones are slow to import."""
    yield "fit", _Kind(Fit, fit_or_search_record, fit_or_search_from)
    yield "comparison", _Kind(Comparison, comparison_record, comparison_from)

    from dendropy_cir.genes.records import gene_rates_from, gene_rates_record
    from dendropy_cir.genes.result import GeneRates
    from dendropy_cir.genes.scan.result import GeneTest

    yield "gene rates", _Kind(GeneRates, gene_rates_record, gene_rates_from)
    yield "gene test", _Kind(GeneTest, record_of, partial(rebuilt, GeneTest))

    from dendropy_cir.dating.records import dates_from, dates_record
    from dendropy_cir.dating.result import Dates

    yield "dates", _Kind(Dates, dates_record, dates_from)

    from dendropy_cir.sites.nodes import records
    from dendropy_cir.sites.nodes.ancestors import AncestralStates
    from dendropy_cir.sites.nodes.rates_result import SiteRates
    from dendropy_cir.trees.rank.result import TreeRanking
    from dendropy_cir.trees.support.result import BranchSupport

    yield "site rates", _Kind(SiteRates, records.site_rates_record, records.site_rates_from)
    yield "ancestors", _Kind(AncestralStates, records.ancestors_record, records.ancestors_from)
    yield "support", _Kind(BranchSupport, record_of, partial(rebuilt, BranchSupport))
    yield "ranking", _Kind(TreeRanking, record_of, partial(rebuilt, TreeRanking))

    from dendropy_cir.sites.many_genes.result import GeneComparison

    yield "gene comparison", _Kind(GeneComparison, record_of, partial(rebuilt, GeneComparison))


def _record(result: Result) -> Record:
    """A result of any kind as a record for JSON."""
    for name, kind in _kinds():
        if isinstance(result, kind.of_result):
            return {"kind": name} | kind.write(result)
    raise InputError(f"a {type(result).__name__} cannot be saved; see save_result for what can")


def _result_from(record: Record) -> Result:
    """Rebuild a result from what ``_record`` wrote."""
    for name, kind in _kinds():
        if name == record["kind"]:
            return cast("Result", kind.read(record))
    raise KeyError(record["kind"])


def save_result(result: Result, path: str | os.PathLike[str], *, force: bool = False) -> None:
    """Write a result as JSON that later releases can read. The file is whole or untouched.

    Parameters
    ----------
    result
        A ``Fit``, ``Search``, ``Comparison``, ``SiteRates``, ``AncestralStates``, ``GeneRates``,
        ``GeneTest``, ``Dates``, ``BranchSupport``, ``TreeRanking`` or ``GeneComparison``.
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
    object
        The result, of the class that was saved, with its own copies of the tree and the taxa.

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
        raise InputError(f"{path} is not a result saved by dendropy-cir")
    if record.get("format_version") not in range(1, FORMAT_VERSION + 1):
        raise InputError(
            f"{path} has format version {record.get('format_version')}, and this release reads "
            f"versions up to {FORMAT_VERSION}; upgrade dendropy-cir"
        )
    try:
        return _result_from(upgraded(record))
    except (LookupError, TypeError, ValueError, AttributeError, OverflowError) as error:
        cause = f"{error} is missing or unknown" if isinstance(error, KeyError) else error
        raise InputError(f"{path} is damaged: {cause}") from None


def upgraded(record: Record) -> Record:
    """A result of any format as the current one has it, by a step for each format since."""
    for version, step in ((4, _to_format_4), (5, _to_format_5)):
        if record["format_version"] < version:
            record = step(record)
    return record


def _to_format_5(record: Record) -> Record:
    """A result of format 4 as format 5 has it. Gene rates and support changed."""
    if record["kind"] == "support":
        return record | {"bootstrap": None, "replicates": [], "outgroup": []}
    if record["kind"] != "gene rates":
        return record
    from dendropy_cir.genes.records import with_test_of_its_own

    return with_test_of_its_own(record)


def _to_format_4(record: Record) -> Record:
    """A result of format 1, 2 or 3 as format 4 would have it."""
    if record["kind"] == "fit":
        return _upgraded_fit(record)
    if record["kind"] == "comparison":
        return _upgraded_comparison(record)
    if record["kind"] == "dates":
        fit = record["fit"]
        if fit:
            fit = _upgraded_fit(fit)
        return _with_superseded(record, ("weight_efficiency",)) | {"fit": fit}
    if "genes" in record:  # the older formats' gene rates were fitted on unchecked sequences
        unchecked: Record = {"set_aside": [], "masked": []}
        return record | {"genes": [unchecked | gene for gene in record["genes"]]}
    return record


def _with_superseded(record: Record, names: tuple[str, ...]) -> Record:
    """The record with any values of these names moved under ``superseded``."""
    superseded = {name: record[name] for name in names if record.get(name) is not None}
    return {name: record[name] for name in record if name not in names} | {"superseded": superseded}


def _upgraded_fit(record: Record) -> Record:
    """An older fit in the current format, with its rate contrast computed if it lacks one."""
    fit: Record = {"alignment": None, "candidates": []}
    fit |= _with_superseded(record, ("rate_correlation", "mean_distance"))
    if "rate_contrast" in record:
        return fit
    arrays = encode_tree(tree_from(record), for_fitting=True)
    topology = topology_of(arrays)
    contrast = rate_contrast(model_from_record(record), topology, topology.lengths(arrays.lengths))
    return fit | {"rate_contrast": contrast}


def _upgraded_comparison(record: Record) -> Record:
    """An older comparison in the current format, with its conclusion worked out if it lacks one."""
    test = record["heterotachy"]
    if test:
        test = _upgraded_test(test)
    comparison: Record = {
        "borderline": False,
        "tree_found_under": None,
        "checks": None,
        "candidates": [],
    }
    fits = [_upgraded_fit(fit) for fit in record["fits"]]
    comparison |= record | {"fits": fits, "heterotachy": test}
    if "conclusion" not in record:
        result = comparison_from(comparison | {"conclusion": ""})
        comparison["conclusion"] = conclusion_of(result._outcome())
    return comparison


def _upgraded_test(record: Record) -> Record:
    """An older test in the current format, with the statistic and p-value behind its verdict."""
    defaults = dict.fromkeys(_MAY_BE_MISSING_IN_A_TEST)
    test = defaults | _with_superseded(record, _SUPERSEDED_IN_A_TEST)
    test["p_value"] = record["guarded_p_value"]
    test["jump_fits"] = [_upgraded_fit(fit) for fit in record.get("jump_fits", [])]
    if record.get("fit") is None:  # format 1 tested plain +CIR, and stored no other statistic
        return test | {name: record[name] for name in ("null", "alternative", "statistic")}
    return test | {
        "null": record["null_fit"]["name"],
        "alternative": record["fit"]["name"],
        "statistic": record["free_rates_statistic"],
        "fit": _upgraded_fit(record["fit"]),
        "null_fit": _upgraded_fit(record["null_fit"]),
    }
