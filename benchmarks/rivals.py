"""+R3+CIR beside IQ-TREE's best rates across sites, and its heterotachy model, on real data.

    python benchmarks/rivals.py DATA_FOLDER WORK_FOLDER [NAME ...]

IQ-TREE's finished runs stay in WORK_FOLDER, and are not repeated.
"""

import argparse
import math
import os
import re
import subprocess
from pathlib import Path

from real_data import iqtree, plain_files, read

import dendropy_cir as dc

NAMES = (
    "primates",
    "pythonidae",
    "avian-ovomucoids",
    "brpo",
    "actinopterygii",
    "turtle",
)
ACROSS_SITES = ("+G4", "+I+G4", "+R2", "+R3", "+R4", "+R5", "+R6")


def theirs(alignment, tree, model):
    """The log-likelihood and the number of parameters."""
    report = Path(f"{alignment}.{model}.iqtree")
    if not report.exists():
        subprocess.run(
            iqtree(alignment, tree, model, "-pre", report.stem), check=True, capture_output=True
        )
    found = re.search(r"of the tree: (\S+).*?free parameters[^:]*: (\d+)", report.read_text(), re.S)
    return float(found[1]), int(found[2])


def study(folder, name, across_sites, own_rivals):
    alignment, tree, matrix = plain_files(folder, name)
    data, fits = read(folder, name), {"+H4": theirs(alignment, tree, matrix + "+H4")}
    for rates in across_sites:
        if own_rivals:
            fit = dc.fit(*data, matrix + rates, progress=False)
            fits[rates] = fit.log_likelihood, fit.n_parameters
        else:
            fits[rates] = theirs(alignment, tree, matrix + rates)
    ours = dc.fit(*data, matrix + "+R3+CIR", progress=False)
    cells = [name, f"{ours.log_likelihood:.1f}"]
    for penalty, own in ((2, ours.aic), (math.log(ours.n_sites), ours.bic)):
        leads = {rates: penalty * count - 2 * value - own for rates, (value, count) in fits.items()}
        best = min(across_sites, key=leads.get)
        cells += [f"{leads[best]:+.0f} (`{best}`)", f"{leads['+H4']:+.0f}"]
    print(f"| {' | '.join(cells)} |", flush=True)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("folder", type=Path)
    parser.add_argument("work", type=Path)
    parser.add_argument("names", nargs="*", default=NAMES)
    parser.add_argument("--rates", nargs="+", default=ACROSS_SITES, help="the RAS models to try")
    parser.add_argument("--own-rivals", action="store_true", help="fit those here, to save hours")
    arguments = parser.parse_args()
    data = arguments.folder.resolve()
    arguments.work.mkdir(exist_ok=True)
    os.chdir(arguments.work)
    print(
        "| data | lnL | AIC, best RAS | AIC, `+H4` | BIC, best RAS | BIC, `+H4` |\n"
        + "|---" * 6
        + "|"
    )
    for each in arguments.names:
        study(data, each, arguments.rates, arguments.own_rivals)
