"""CPU time and peak memory of reading large files: python benchmarks/reading.py

Each file is made in a temporary folder and read in a fresh process. Needs Linux or macOS.
"""

import multiprocessing
import resource
import sys
import tempfile
import time
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from typing import Any

import numpy as np

from dendropy_cir.data.alignments.symbols import number_masks
from dendropy_cir.data.arrays import Alignment
from dendropy_cir.data.encode import encode_tree, site_patterns
from dendropy_cir.data.read import load_alignment, read_alignment, read_trees
from dendropy_cir.data.write import alignment_text
from dendropy_cir.scoring.inputs import Inputs

CASES = [
    ("fasta", 100, 100_000),
    ("fasta", 100, 1_000_000),
    ("phylip", 100, 1_000_000),
    ("nexus", 100, 1_000_000),
    ("fasta", 20_000, 100),
]


def write_files(folder: Path, schema: str, n_taxa: int, n_sites: int) -> None:
    """Random DNA, in which every column is a pattern of its own, and a ladder for it."""
    codes = np.random.default_rng(1).integers(4, size=(n_taxa, n_sites), dtype=np.uint8)
    labels = tuple(f"t{row}" for row in range(n_taxa))
    alignment = Alignment(labels, codes, number_masks([], "dna")[1], "dna", np.arange(n_sites) + 1)
    (folder / "alignment").write_text(alignment_text(alignment, schema))
    ladder = "(" * (n_taxa - 1) + "t0:0.1" + "".join(f",{label}:0.1):0.1" for label in labels[1:])
    (folder / "tree").write_text(ladder + ";")


def to_arrays(folder: Path) -> object:
    return load_alignment(folder / "alignment")


def to_patterns(folder: Path) -> object:
    tree = encode_tree(read_trees(folder / "tree")[0])
    return site_patterns(tree, load_alignment(folder / "alignment"))


def to_dendropy(folder: Path) -> object:
    return read_alignment(folder / "alignment")


def write_genes(folder: Path, n_genes: int) -> None:
    """Genes of 300 sites, each with 24 of 30 taxa."""
    rng, bases = np.random.default_rng(1), np.frombuffer(b"ACGT", dtype=np.uint8)
    (folder / "genes").mkdir()
    for gene in range(n_genes):
        rows = zip(rng.permutation(30), rng.choice(bases, (24, 300)), strict=False)
        text = "".join(f">t{taxon}\n{row.tobytes().decode()}\n" for taxon, row in rows)
        (folder / "genes" / f"gene{gene}.fasta").write_text(text)


def to_partitions(folder: Path) -> object:
    return Inputs(None, folder / "genes")


def measure(task: Callable[[Path], object], folder: Path) -> str:
    start = resource.getrusage(resource.RUSAGE_SELF).ru_utime, time.process_time()
    task(folder)
    usage = resource.getrusage(resource.RUSAGE_SELF)
    megabytes = usage.ru_maxrss / (1e6 if sys.platform == "darwin" else 1e6 / 1024)
    total, user = time.process_time() - start[1], usage.ru_utime - start[0]
    return f"{total:.2f} s ({user:.2f} user), {megabytes:,.0f} MB"


def in_fresh_process(function: Callable[..., Any], *arguments: object) -> Any:
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(function, *arguments).result()


def main() -> None:
    print("| file | to arrays | with tree and patterns | to a DendroPy matrix |\n|---|---|---|---|")
    for schema, n_taxa, n_sites in CASES:
        with tempfile.TemporaryDirectory() as name:
            in_fresh_process(write_files, Path(name), schema, n_taxa, n_sites)
            # The later steps do not depend on the format.
            tasks = (to_arrays, to_patterns, to_dendropy) if schema == "fasta" else (to_arrays,)
            cells = [in_fresh_process(measure, task, Path(name)) for task in tasks]
        print(f"| {schema} {n_taxa:,} × {n_sites:,} | {' | '.join(cells)} |", flush=True)
    print("\n| folder | to partitions |\n|---|---|")
    for n_genes in (1250, 5000, 20_000):
        with tempfile.TemporaryDirectory() as name:
            in_fresh_process(write_genes, Path(name), n_genes)
            print(f"| {n_genes:,} genes | {in_fresh_process(measure, to_partitions, Path(name))} |")


if __name__ == "__main__":
    main()
