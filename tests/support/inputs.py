"""What the input tests share: an independent likelihood, and runs of library and command."""

import json
import math
import warnings

import numpy as np
import pytest

import dendropy_cir as dc
from tests.support.running import run

ROWS = {"a": "ACGTACGTACGT", "b": "ACGTTCGAACGA", "c": "AGGTACCTACTT", "d": "TCGAACCTAGTT"}
NEWICK = "((a:0.1,b:0.2):0.05,c:0.3,d:0.4);"
SHAPE = [([("a", 0.1), ("b", 0.2)], 0.05), ("c", 0.3), ("d", 0.4)]
AMINO_ACIDS = "ARNDCQEGHILKMFPSTWYV"


def expected(rows=ROWS, shape=SHAPE, states="ACGT"):
    """The equal-rates log-likelihood. A site is a string of allowed states, or '?' for all."""
    n = len(states)

    def partial(clade, site):
        if isinstance(clade, str):
            return np.array([rows[clade][site] == "?" or s in rows[clade][site] for s in states])
        product = np.ones(n)
        for child, length in clade:
            below, stay = partial(child, site), math.exp(-length * n / (n - 1))
            product *= stay * below + (1 - stay) * below.mean()
        return product

    n_sites = len(next(iter(rows.values())))
    return sum(math.log(partial(shape, site).mean()) for site in range(n_sites))


def at_sites(numbers, rows=ROWS):
    return {label: [row[number - 1] for number in numbers] for label, row in rows.items()}


def fasta(rows=ROWS):
    return "".join(f">{label}\n{row}\n" for label, row in rows.items())


def matrix(rows=ROWS):
    return "".join(f"{label}  {row}\n" for label, row in rows.items())


def nexus(body=None, form="datatype=dna", after="", size="ntax=4 nchar=12"):
    head = f"#NEXUS\nbegin data;\ndimensions {size};\nformat {form};\n"
    return f"{head}matrix\n{body or matrix()};\nend;\n{after}"


class Files:
    """An alignment and a tree file, named so that only their content tells their format."""

    def __init__(self, folder, alignment=None, trees=NEWICK, model="JC", **options):
        self.alignment, self.trees = folder / "sequences.txt", folder / "topology.txt"
        alignment = fasta() if alignment is None else alignment
        for path, content in ((self.alignment, alignment), (self.trees, trees)):
            path.write_bytes(content if isinstance(content, bytes) else content.encode())
        self.model, self.options = model, options

    def by_library(self):
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            chars = dc.read_alignment(self.alignment, **self.options)
            scores = [dc.score(tree, chars, self.model) for tree in dc.read_trees(self.trees)]
        return [s.log_likelihood for s in scores], "\n".join(str(w.message) for w in caught)

    def by_command(self):
        arguments = ["-s", self.alignment, "-t", self.trees, "-m", self.model]
        for key, value in self.options.items():
            arguments += ["--" + key.replace("_", "-"), value]
        return run_score(*arguments)

    def scores(self, *values, warning=None):
        by_library, warned = self.by_library()
        status, by_command, printed = self.by_command()
        assert status == 0, printed
        assert by_library == pytest.approx(list(values), rel=1e-10)
        assert by_command == pytest.approx(list(values), rel=1e-10)
        for said in (warned, printed):
            assert warning in said if warning else not said

    def refuses(self, *fragments):
        with pytest.raises(dc.InputError) as error:
            self.by_library()
        status, results, printed = self.by_command()
        assert (status, results) == (2, [])
        for fragment in fragments:
            assert fragment in str(error.value)
            assert fragment in printed


def run_score(*arguments):
    """The exit status, log-likelihoods and standard error of the score command."""
    status, output, errors = run("score", "--json", *arguments)
    results = json.loads(output)["results"] if output else []
    return status, [float(result["log_likelihood"]) for result in results], errors
