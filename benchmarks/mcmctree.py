"""Ages and times beside those of PAML's mcmctree, with both programs on one control file.

    python benchmarks/mcmctree.py DATA_FOLDER [CASE ...] [--keep FOLDER]

With --keep, the files stay there, and mcmctree's finished chains are not run again.
"""

import argparse
import gzip
import io
import json
import os
import re
import resource
import subprocess
import tempfile
from functools import partial
from pathlib import Path

import numpy as np
from arviz_stats.base import array_stats
from commands import OURS

import dendropy_cir as dc
from dendropy_cir.data.write import alignment_text, newick

COMMON = {"seed": 1, "seqfile": "data.phy", "treefile": "tree.txt", "ndata": 1, "print": 1}
COMMON |= {
    "BDparas": "1 1 0.1 c",
    "cleandata": 0,
    "burnin": 2000,
    "sampfreq": 10,
    "nsample": 20_000,
}
COMMON |= {"rgene_gamma": "2 20 1", "sigma2_gamma": "1 10 1", "model": 0, "alpha": 0}
# We put no prior on these two, so mcmctree's are made vague.
GAMMA = {"alpha": 0.5, "ncatG": 4, "kappa_gamma": "1 0.05", "alpha_gamma": "1 2"}
SMALL = {
    "six": "((((a,b),c),d),(e,f)'G(50,333)')'G(100,100)';",
    "eight": "((((a,b)'B(0.1,0.3)',c),(d,e)),((f,g),h)'L(0.3)')'B(0.8,1.2)';",
}
EVOLVED = {
    "six": "((((a:.012,b:.02):.02,c:.03):.03,d:.05):.04,(e:.02,f:.012):.09);",
    "eight": "((((a:.02,b:.03):.02,c:.03):.02,(d:.03,e:.05):.03):.04,"
    "((f:.01,g:.02):.03,h:.04):.05);",
}
BACTERIA = ("Chlamydia_trachomatis", "Thermodesulfovibrio_islandicus")
FOUR_STATES = str.maketrans("AGNPSTCHWYDEKQRFILMVXBZ", "AAAAAACCCCGGGGGTTTTT---")
UNIT = 100  # mcmctree wants ages near 1


def write_tree(text, n_leaves):
    text = re.sub(r"'(\w+)'", r"\1", text)  # it reads quotes only around calibrations
    Path("tree.txt").write_text(f"{n_leaves} 1\n{text}\n")


def small(name, folder):
    """Two simulated loci of 500 sites, the second without one taxon."""
    tree = dc.read_trees(io.StringIO(EVOLVED[name]))[0]
    write_tree(SMALL[name], len(tree.leaf_nodes()))
    loci = [dc.simulate(tree, "JC", 500, rng=seed) for seed in (1, 2)]
    loci[1].remove_sequences([loci[1].taxon_namespace.get_taxon("c")])
    Path("data.phy").write_text("\n".join(map(paml_text, loci)))
    return {"ndata": 2, "usedata": 1, "sampfreq": 20}


def paml_text(chars, sites=slice(None)):
    rows = {taxon.label.replace(" ", "_"): str(chars[taxon])[sites] for taxon in chars}
    size = f"{len(rows)} {len(next(iter(rows.values())))}\n"
    return size + "".join(f"{name}  {row}\n" for name, row in rows.items())


def apes(folder):
    tree, chars = dc.read_trees(folder / "apes.trees")[0], dc.read_alignment(folder / "apes.fasta")
    tree.seed_node.label = "U(1)"
    write_tree(newick(tree), 7)
    blocks = (slice(start, start + 3331) for start in (0, 3331, 6662))
    Path("data.phy").write_text("\n".join(paml_text(chars, block) for block in blocks))
    return GAMMA | {"ndata": 3, "usedata": 1, "model": 4, "rgene_gamma": "2 2 1", "sampfreq": 2}


def primates(folder):
    tree = dc.read_trees(folder / "primates.nwk")[0]
    for node in tree.preorder_node_iter():
        node.edge.length = None
    tree.is_rooted, tree.seed_node.label = True, "B(0.7,1.3)"
    for fossil in dc.read_calibrations(folder / "primates.calib"):
        labels = [name.replace("_", " ") for name in fossil.taxa]
        taxa = [t for t in tree.taxon_namespace if t.label.replace("_", " ") in labels]
        bounds = [bound / UNIT for bound in (fossil.lower, fossil.upper) if bound]
        shape = "B" if len(bounds) == 2 else "L" if fossil.lower else "U"
        tree.mrca(taxa=taxa).label = f"{shape}({','.join(f'{x:g}' for x in bounds)})"
    tree.is_rooted = None
    write_tree(newick(tree), len(tree.leaf_nodes()))
    chars = dc.read_alignment(folder / "primates.phy.gz")
    Path("data.phy").write_text(alignment_text(chars, "phylip"))
    return GAMMA | {"usedata": "2 in.BV", "model": 7, "rgene_gamma": "2 30 1", "nsample": 10_000}


def bacteria(folder, keep_empty, recoded=False):
    """A clade of the LUCA study. Its loci have a row of gaps for each taxon that they lack."""
    tree = dc.read_trees(folder / "luca.trees")[0]
    ends = [tree.taxon_namespace.get_taxon(f"{name}_1") for name in BACTERIA]
    tree.is_rooted = True
    names = [leaf.taxon.label for leaf in tree.mrca(taxa=ends).leaf_iter()]
    tree.retain_taxa_with_labels(names)
    tree.is_rooted, tree.seed_node.label = None, "B(2.8,3.4)"
    write_tree(newick(tree), len(names))
    text = gzip.decompress((folder / "luca.phy.gz").read_bytes()).decode()
    with open("data.phy", "w") as stream:
        for locus in re.split(r"(?m)^ *\d+ +\d+ *$", text)[1:]:
            rows = [line.split() for line in locus.split("\n") if line.strip()]
            rows = [row for row in rows if row[0] in names and (keep_empty or row[1].strip("-"))]
            rows = [(name, row.translate(FOUR_STATES if recoded else {})) for name, row in rows]
            print(len(rows), len(rows[0][1]), *map("\n{0[0]}  {0[1]}".format, rows), file=stream)
    Path("lg.dat").write_bytes((folder / "lg.dat").read_bytes())
    proteins = {"seqtype": 2, "model": 3, "aaRatefile": "lg.dat", "rgene_gamma": "2 2.5"}
    # With those rows, a longer burn-in ends in mcmctree's error "Resetting lnL".
    chain = {"sampfreq": 10} if keep_empty else {"burnin": 50_000, "sampfreq": 70}
    model = {"rgene_gamma": "2 20"} if recoded else GAMMA | proteins
    return model | chain | {"ndata": 5, "usedata": "2 in.BV"}


def exact_bacteria(folder):
    """In four states, since mcmctree has an exact likelihood only for DNA."""
    chain = {"usedata": 1, "burnin": 12_000, "sampfreq": 10, "nsample": 10_000}
    return bacteria(folder, keep_empty=False, recoded=True) | chain


DATA = {name: partial(small, name) for name in SMALL}
DATA |= {"apes": apes, "primates": primates}
KINDS = {"prior": {"clock": 1, "usedata": 0}, "1": {"clock": 1}, "2": {"clock": 2}}
# The last two need PAML 4.10; earlier releases pass over the m, and use the conditional prior.
KINDS |= {"3": {"clock": 3}, "prior3": {"clock": 3, "usedata": 0}}
KINDS |= {"m": {"clock": 2, "BDparas": "1 1 0.1 m"}}
KINDS |= {"priorM": {"clock": 1, "usedata": 0, "BDparas": "1 1 0.1 m"}}
# mcmctree's approximate likelihood fails under a strict clock that the data reject.
EXACT = {"usedata": 1, "model": 0, "alpha": 0, "sampfreq": 2, "burnin": 1000, "nsample": 2000}
CASES = [f"{data}-{kind}" for data in DATA for kind in KINDS]
DATA["apesJC"] = lambda folder: apes(folder) | {"model": 0, "alpha": 0, "sampfreq": 20}
# Priors so narrow that mcmctree holds kappa at 20 and alpha at 0.3, as we then do.
DATA["apesHeld"] = lambda folder: (
    apes(folder) | {"kappa_gamma": "2e5 1e4", "alpha_gamma": "3e5 1e6"}
)
FLAGS = {"apesHeld-1": ["-m", "HKY{20}+G4{0.3}"]}
# Under usedata = 2, date takes model = 0 for a placeholder, but these Hessians are truly of JC.
FLAGS |= {case: ["-m", "JC"] for case in ("bacteria4-2", "gaps4-2")}
SPARSE = {
    "bacteria": partial(bacteria, keep_empty=False),
    "gaps": partial(bacteria, keep_empty=True),
}
SPARSE |= {f"{name}4": partial(make, recoded=True) for name, make in SPARSE.items()}
SPARSE["exact4"] = exact_bacteria
DATA |= SPARSE
CASES += ["apesJC-1", "apesHeld-1", *(f"{name}-2" for name in SPARSE)]


def seconds(*command):
    """The CPU time of a command. Debian's mcmctree can crash in its summary, after the chain."""
    before = sum(resource.getrusage(resource.RUSAGE_CHILDREN)[:2])
    subprocess.run(command, capture_output=True, stdin=subprocess.DEVNULL)
    return sum(resource.getrusage(resource.RUSAGE_CHILDREN)[:2]) - before


def mcmctree(settings):
    Path("mcmctree.ctl").write_text("".join(f"{key} = {text}\n" for key, text in settings.items()))
    return seconds("mcmctree")


def hessian(settings):
    """With PAML's method 1; the 0 that mcmctree asks for takes many times as long."""
    program = "codeml" if settings.get("seqtype") else "baseml"
    Path(program).symlink_to("/bin/true")  # so that mcmctree only writes the files for it
    path, os.environ["PATH"] = os.environ["PATH"], f"{os.getcwd()}:{os.environ['PATH']}"
    spent, found = mcmctree(settings | {"usedata": 3}), ""
    os.environ["PATH"] = path
    for control in sorted(Path().glob("tmp*.ctl")):
        control.write_text(control.read_text().replace("method = 0", "method = 1"))
        spent += seconds(program, control)
        found += Path("rst2").read_text()
    Path("in.BV").write_text(found)
    return spent


def theirs(case, folder):
    """Its ages as draws × inner nodes in postorder, and its time to a least size of 400."""
    data, kind = case.split("-")
    if not Path("times.json").exists():
        settings = COMMON | DATA[data](folder) | KINDS[kind]
        settings |= EXACT if case == "primates-1" else {}
        setup = hessian(settings) if settings["usedata"] == "2 in.BV" else 0
        spent, steps = mcmctree(settings), settings["sampfreq"] * settings["nsample"]
        burn_in = spent * settings["burnin"] / (settings["burnin"] + steps)
        Path("times.json").write_text(json.dumps([setup + burn_in, spent - burn_in]))
    tree, (fixed, chain) = dc.read_trees("tree.txt")[0], json.loads(Path("times.json").read_text())
    columns = {node: at for at, node in enumerate(tree.preorder_internal_node_iter(), 1)}
    table = np.loadtxt("mcmc.txt", skiprows=1)
    ages = table[:, [columns[node] for node in tree.postorder_internal_node_iter()]]
    return ages, fixed + chain * 400 / array_stats.ess(ages.T[:, None]).min()


def ours(*flags):
    command = [OURS, "date", "--control", "mcmctree.ctl", "-o", "ours", "--force", "--quiet"]
    Path("ours.json").unlink(missing_ok=True)
    return seconds(*command, *flags), dc.load_result("ours.json")


def compared(case, folder):
    other, their_time = theirs(case, folder)
    flags = FLAGS.get(case, [])
    print_row(case, flags, other, their_time)
    if Path("in.BV").exists():
        print_row(f"{case}, from in.BV", ["--hessian", "in.BV"], other, their_time)


def print_row(case, flags, other, their_time):
    our_time, _ = ours(*flags)
    _, own = ours(*flags, "--min-ess", "4000", "--max-draws", "40000")
    sizes = array_stats.ess(other.T[:, None], method="mean")
    errors = np.sqrt(own.ages.var(axis=0) / own.ess + other.var(axis=0) / sizes)
    gaps = own.ages.mean(axis=0) - other.mean(axis=0)
    widths = np.diff(np.quantile(other, [0.025, 0.975], axis=0), axis=0)[0]
    ratios = np.diff(own.intervals)[:, 0] / widths
    cells = [
        case,
        f"{np.sqrt(np.mean((gaps / errors) ** 2)):.1f}",
        f"{abs(gaps / errors).max():.1f}",
    ]
    cells += [f"{abs(gaps / widths).max():.1%}", f"{ratios.min():.2f}–{ratios.max():.2f}"]
    cells += [f"{our_time:.1f} s", f"{their_time:.1f} s", f"{our_time / their_time:.3f}"]
    print(f"| {' | '.join(cells)} |" + " NOT converged" * (not own.converged), flush=True)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("folder", type=Path)
    parser.add_argument("cases", nargs="*", default=CASES, help=", ".join(CASES))
    parser.add_argument("--keep", type=Path, metavar="FOLDER")
    arguments = parser.parse_args()
    data = arguments.folder.resolve() / "dating"
    print("| case | rms z | largest z | largest gap | widths | ours | mcmctree | ratio |")
    print("|---" * 8 + "|")
    with tempfile.TemporaryDirectory() as scratch:
        base = (arguments.keep or Path(scratch)).resolve()
        for case in arguments.cases:
            (base / case).mkdir(parents=True, exist_ok=True)
            os.chdir(base / case)
            compared(case, data)
