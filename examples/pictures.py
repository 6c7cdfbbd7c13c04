"""Draw the manual's pictures into the working folder."""

from pathlib import Path

import dendropy_cir as dc

HERE = Path(__file__).parent

tree, chars = dc.read_trees(HERE / "example.nwk")[0], dc.read_alignment(HERE / "example.fasta")
comparison = dc.compare(tree, chars, "HKY", intervals=True)
fit = comparison.heterotachy.fit
rates = dc.site_rates(fit.tree, chars, fit.model)
protein = dc.simulate(tree, "WAG+R2{0.6,0.3,0.4,2.05}+CIR{0.6,0.8}", 400, rng=1)
tested = dc.fit(tree, protein, "LG+BURST+R3+CIR")
clade = dc.site_rates(tested.tree, protein, tested.model, clade=["A1", "B6"])
short = dc.read_alignment(HERE / "example.fasta", sites="1-200")
support = dc.branch_support(tree, short, ["HKY+CIR", "HKY+G4"], bootstrap=1000, rng=1)
outgroup = [f"D{number}" for number in range(1, 7)]
best = dc.search(None, chars, "HKY+CIR", outgroup=outgroup, rng=1)
published = dc.branch_support(best.tree, chars, "HKY+CIR", bootstrap=1000, outgroup=outgroup, rng=1)
fossils, sequences = dc.read_trees(HERE / "dating.nwk")[0], dc.read_alignment(HERE / "dating.fasta")
dates = dc.date(fossils, sequences, "HKY", n_chains=2, min_ess=100, rng=1)
loci = dc.date(
    *(dc.read_trees(HERE / "mcmctree/tree.txt")[0], None, "HKY"),
    partitions=HERE / "mcmctree/loci.phy",
    clock="independent",
    clock_each=True,
    priors={"ages": "birth_death(1, 1, 0.1)", "rate": "gamma(2, 10)", "sigma2": "gamma(1, 10)"},
    rng=1,
)
genes = dc.gene_rates(tree, HERE / "genes", "HKY+G4", foreground=["A3", "B1", "C2", "D5"])
genome = dc.gene_rates(tree, HERE / "rerconverge/genes.trees", foreground=["A3", "B1", "C2", "D5"])
by_mass = dc.gene_test(genome, trait=HERE / "rerconverge/mass.tsv")

for name, axes in {
    "site": dc.plot_site(rates, rates.ranking[0], chars),
    "rate-map": dc.plot_rate_map(rates),
    "clade": dc.plot_clade(clade),
    "profile": dc.plot_profile(fit),
    "comparison": dc.plot_comparison(comparison),
    "tree": dc.plot_support(published),
    "support": dc.plot_support(support),
    "paths": dc.plot_paths(fit.model.rates, rng=1)[0, 0],
    "gene-map": dc.plot_gene_map(genes),
    "gene": dc.plot_gene(genes, "gene3"),
    "volcano": dc.plot_volcano(genome.test),
    "qq": dc.plot_qq(genome.test),
    "gene-trait": dc.plot_gene_trait(genome, by_mass, "gene1"),
    "chronogram": dc.plot_chronogram(dates),
    "calibrations": dc.plot_calibrations(loci)[0],
}.items():
    axes.figure.savefig(f"{name}.png", dpi=100)
    print(f"wrote {name}.png")
