"""What is fuzzed: for each parser, a function of bytes and some valid inputs to start from."""

import io
from pathlib import Path

import dendropy_cir as dc
from dendropy_cir.data.trees.calibrated import labelled_calibrations
from dendropy_cir.dating.clock.quantiles import quantile_table
from dendropy_cir.formats.control import parse_control
from dendropy_cir.formats.hessian import parse_hessians
from dendropy_cir.formats.taxa import parse_taxa
from dendropy_cir.formats.traits import parse_gene_sets, parse_trait
from tests.data.test_calibrations import FILES, OTHER_FILES, PLACES, SPELLINGS
from tests.data.test_loci import PAML_LOCI
from tests.data.test_partitions import SAME_PARTITIONS, WITH_MODELS
from tests.data.test_pipelines import BED, PHAST
from tests.data.test_trees import SAME_TREE
from tests.formats.test_aligners import CLUSTAL, STOCKHOLM
from tests.formats.test_nexus import DELETIONS, MATCHED, MIXED, SETS, VALID, nexml
from tests.formats.test_phylip import DIALECTS
from tests.support.inputs import NEWICK, fasta, nexus
from tests.support.outside import ROOT


def alignment(schema):
    """Mostly the named parser, and at times the one that detection chooses."""

    def read(content):
        dc.read_alignment(io.BytesIO(content), schema=schema if len(content) % 4 else None)

    return read


def trees(schema):
    return lambda content: dc.read_trees(io.BytesIO(content), schema=schema)


def text(parse):
    return lambda content: parse(content.decode(errors="replace"))


def file(read):
    """For readers that take only a path. The working folder is a scratch one."""

    def write_and_read(content):
        Path("input").write_bytes(content)
        read("input")

    return write_and_read


def partitions(content):
    dc.read_partitions(io.BytesIO(content))._columns(12)


def labels(content):
    for calibration in labelled_calibrations(dc.read_trees(io.BytesIO(content))[0]):
        quantile_table(calibration._distribution)


def control(content):
    found = parse_control(content)
    return (
        found.clock,
        found.root_age,
        found.leaves_the_model_open,
        found.file_names("seqfile"),
        found.hessian_names,
        found.matrix(),
        found.rates(),
        found.gamma("rgene_gamma"),
        found.birth_death(),
    )


def sites(listed):
    dc.read_alignment(io.StringIO(nexus(after=SETS)), sites=listed)


RANGES = nexus("a {A~G}Z\nb (CT).", 'datatype=dna matchchar=. equate="Z={AC}"', size="nchar=2")
NEXML = [nexml(), nexml(markup_as_sequences=True)]
NEXUS_TREES = [sample for sample in SAME_TREE.values() if sample.startswith("#")]
RESULTS = [path.read_text() for path in sorted((ROOT / "tests" / "stored").glob("[cdf]*.json"))]
CONTROL = (ROOT / "examples/mcmctree/mcmctree.ctl").read_text()
HESSIAN = "3\n(a:.1,b:.2,c:0);\n.2 0 .1\n0 -9 0\nHessian\n-90 1 0\n1 -40 0\n0 0 -2e+01\n"
RULED_CONTROL = f"//////\n-----\n{CONTROL}RootAge = '>.5<1' or so\nusedata = 2 in.BV\n// prose"
MODELS = ["GTR{1,4,1,1,4}+F{.3,.2,.2,.3}+I{0.1}+G4{0.8}", "LG+F+R3", "HKY+CIR{0.5,?}", "JC+COV"]

TARGETS = {
    "fasta": (alignment("fasta"), [fasta(), fasta(MATCHED), f"; note\n{fasta()}{NEWICK}"]),
    "clustal": (alignment("clustal"), CLUSTAL.values()),
    "stockholm": (alignment("stockholm"), STOCKHOLM.values()),
    "phylip": (alignment("phylip"), [*DIALECTS.values(), *PAML_LOCI.values()]),
    "nexus": (alignment("nexus"), [*VALID.values(), MIXED, RANGES, *DELETIONS.values()]),
    "nexml": (alignment("nexml"), NEXML),
    "newick": (trees("newick"), [*sorted(set(SAME_TREE.values()) - set(NEXUS_TREES)), PHAST]),
    "nexus-trees": (trees("nexus"), NEXUS_TREES),
    "nexml-trees": (trees("nexml"), NEXML),
    "sites": (text(sites), ["1-9\\3", "11-., 2 2 x", "'third pos' all"]),
    "partitions": (
        partitions,
        [*SAME_PARTITIONS.values(), *WITH_MODELS.values(), *PAML_LOCI.values(), BED],
    ),
    "calibrations": (
        lambda content: dc.read_calibrations(io.BytesIO(content)),
        [*FILES, *OTHER_FILES.values()],
    ),
    "calibration-labels": (labels, [*PLACES, *(f"((a,b)'{label}',c);" for label in SPELLINGS)]),
    "control": (text(control), [CONTROL, RULED_CONTROL]),
    "hessian": (text(parse_hessians), [HESSIAN, 2 * HESSIAN]),
    "taxa": (text(parse_taxa), ["2\na\nb c", "# note\n'a, b', c\nd", "taxon,x\na,1\nb,0"]),
    "trait": (text(parse_trait), ['"","mass"\n"a",1.5\n"b",NA', "a\t1\nb c\t-2e3", "x;y\na;1,5"]),
    "gene-sets": (text(parse_gene_sets), ["one\tabout it\ta\tb\n# note\ntwo\t\tc\t"]),
    "paml-model": (file(dc.read_paml_model), ["1.5 " * 190 + "\n" + "0.05 " * 20 + "\nnotes"]),
    "result": (file(dc.load_result), RESULTS),
    "model": (text(dc.Model.parse), MODELS),
}
