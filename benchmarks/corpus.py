"""The default commands on published studies, whole and by their authors' partitions.

    python benchmarks/corpus.py CORPUS_FOLDER WORK_FOLDER [sweep] [choice] [partitions]

The folder has NAME.nex.gz, with a CHARPARTITION named loci, and NAME.nwk for each study of
roblanf/BenchmarkAlignments. `sweep` runs compare and search --support, and fails if a run does, if
a branch is left untested, or if a tested tree is over twice as long as under +G4. `choice` sets
fit -m MFP beside IQ-TREE's ModelFinder on one thread, and `partitions` does so by the authors'
partitions. Finished runs are kept in the work folder.
"""

import argparse
import json
import re
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from pathlib import Path
from typing import NamedTuple

from commands import OURS, table

import dendropy_cir as dc
from dendropy_cir.data.write import newick

_MEASURE = """
import resource, subprocess, sys
status = subprocess.run(sys.argv[2:]).returncode
used = resource.getrusage(resource.RUSAGE_CHILDREN)
if not status:
    open(sys.argv[1], "w").write(str(used.ru_utime + used.ru_stime))
sys.exit(status)
"""


class Study(NamedTuple):
    name: str
    alignment: Path
    tree: Path
    work: Path

    @property
    def partitions(self):
        return dc.read_partitions(self.alignment, charpartition="loci")

    @property
    def divisions(self):
        """Whether it is partitioned, for each way in which it is run."""
        return [False, True] if len(self.partitions.names) > 1 else [False]

    def run(self, label, command):
        """Run a command unless that was done; return its prefix and its seconds of CPU."""
        prefix = self.work / f"{self.name}.{label}"
        timing = Path(f"{prefix}.seconds")
        if not timing.exists():
            with open(f"{prefix}.out", "w") as log:
                measured = [sys.executable, "-c", _MEASURE, timing, *command(prefix)]
                subprocess.run(list(map(str, measured)), stdout=log, stderr=log, check=True)
        return prefix, float(timing.read_text())

    def ours(self, command, divided, *flags):
        files = ["-s", self.alignment, "-t", self.tree]
        files += ["-p", self.alignment, "--charpartition", "loci"] if divided else []
        prefix, seconds = self.run(
            command + ".loci" * divided,
            lambda prefix: [OURS, command, *files, *flags, "-o", prefix, "--force"],
        )
        return json.loads(Path(f"{prefix}.json").read_text()), prefix, seconds

    def model_finder(self, divided):
        """IQ-TREE's BIC, its model and its seconds."""

        def command(prefix):
            plain = self.plain_files(prefix)
            flags = ["-p", f"{prefix}.sets.nex"] if divided else []
            flags += ["-m", "MF", "-keep-ident", "-T", 1, "--prefix", prefix, "-redo"]
            return ["iqtree2", *plain, *flags]

        prefix, seconds = self.run("iqtree" + ".loci" * divided, command)
        report = Path(f"{prefix}.iqtree").read_text()
        bic = float(re.search(r"\(BIC\) score: (\S+)", report)[1])
        return bic, "" if divided else re.search(r"according to BIC: (\S+)", report)[1], seconds

    def plain_files(self, prefix):
        """Write the data with names and sets that IQ-TREE takes as they are."""
        chars, tree = dc.read_alignment(self.alignment), dc.read_trees(self.tree)[0]
        for taxon in (*chars.taxon_namespace, *tree.taxon_namespace):
            taxon.label = re.sub(r"\W", "_", taxon.label)
        rows = (f">{taxon.label}\n{row}\n" for taxon, row in chars.items())
        Path(f"{prefix}.fasta").write_text("".join(rows))
        Path(f"{prefix}.nwk").write_text(newick(tree).removeprefix("[&U] "))
        own, n_sites = self.partitions, chars.max_sequence_size
        sets = (" ".join(map(str, columns + 1)) for columns in own._columns(n_sites))
        lines = "".join(f"charset p{number} = {sites};\n" for number, sites in enumerate(sets))
        Path(f"{prefix}.sets.nex").write_text(f"#nexus\nbegin sets;\n{lines}end;\n")
        return ["-s", f"{prefix}.fasta", "-te", f"{prefix}.nwk"]


def swept(study):
    """A study's row, and its faults."""
    cells, stretches, mended = [], [], set()
    for divided in study.divisions:
        result, _, _ = study.ours("compare", divided)
        test, checks = result["heterotachy"], result["checks"]
        gamma = next(fit for fit in result["fits"] if fit["name"].endswith("+G4"))
        stretches += [
            test[fit]["tree_length"] / gamma["tree_length"] for fit in ("null_fit", "fit")
        ]
        cells.append(
            f"{result['conclusion']}: {test['statistic']:.0f}, {test['rate_contrast']:.2f}"
        )
        mended |= {*checks["set_aside"], *(stretch["taxon"] for stretch in checks["masked"])}
    model = result["heterotachy"]["fit"]["name"] if len(study.divisions) == 1 else "GTR+R3+CIR"
    _, prefix, _ = study.ours("search", divided, "--support", "-m", model)
    header, *rows = (line.split("\t") for line in Path(f"{prefix}.tsv").read_text().splitlines())
    untested = sum(not row[header.index("sh_alrt")] for row in rows)
    size = f"{len(checks['taxa']) + len(checks['set_aside'])} × {test['fit']['n_sites']:,}"
    row = [study.name, size, len(study.partitions.names), *cells, *[""] * (2 - len(cells))]
    row += [len(mended), f"{max(stretches):.2f}", f"{len(rows) - untested} of {len(rows)}"]
    return [row], untested > 0 or max(stretches) > 2


def chosen(divided, study):
    """A study's row beside ModelFinder, and whether its BIC is over 2 worse."""
    if divided not in study.divisions:
        return [], False
    theirs, their_model, their_seconds = study.model_finder(divided)
    fit, _, seconds = study.ours("fit", divided)
    times = f"{seconds:.0f} s of {their_seconds:.0f} s, {seconds / their_seconds:.2f}×"
    models = [len(study.partitions.names)] if divided else [f"`{fit['name']}`", f"`{their_model}`"]
    return [[study.name, *models, f"{fit['bic'] - theirs:+.1f}", times]], fit["bic"] > theirs + 2


SWEEP_COLUMNS = (
    "study | taxa × sites | partitions | whole | partitioned | sequences mended | "
    "length over `+G4`'s | branches tested"
)
STUDIES = {
    "sweep": (swept, SWEEP_COLUMNS),
    "choice": (partial(chosen, False), "study | our model | ModelFinder's | ΔBIC | CPU time"),
    "partitions": (partial(chosen, True), "study | partitions | ΔBIC | CPU time"),
}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("corpus", type=Path)
    parser.add_argument("work", type=Path)
    parser.add_argument("studies", nargs="*", default=STUDIES, help=", ".join(STUDIES))
    parser.add_argument("--workers", type=int, default=1)
    parser.add_argument("--without", nargs="+", default=(), help="published studies to leave out")
    arguments = parser.parse_args()
    arguments.work.mkdir(parents=True, exist_ok=True)
    corpus = [
        Study(tree.stem, tree.with_suffix(".nex.gz"), tree, arguments.work)
        for tree in sorted(arguments.corpus.glob("*.nwk"))
        if tree.stem not in arguments.without
    ]
    faulty = []
    with ThreadPoolExecutor(arguments.workers) as pool:
        for work, header in map(STUDIES.get, arguments.studies):
            table(*header.split(" | "))
            for study, (rows, is_faulty) in zip(corpus, pool.map(work, corpus), strict=True):
                for row in rows:
                    print(f"| {' | '.join(map(str, row))} |", flush=True)
                faulty += [study.name] if is_faulty else []
            print()
    sys.exit(f"targets missed in {', '.join(faulty)}" if faulty else 0)
