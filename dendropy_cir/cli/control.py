"""``date --control``: fill in, from MCMCTree's control file, what the flags leave open."""

import filecmp
import math
import os
from argparse import Namespace
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import replace

import dendropy
import numpy as np

from dendropy_cir.cli.streams import note
from dendropy_cir.common.errors import InputError
from dendropy_cir.common.messages import collected_warnings
from dendropy_cir.data.alignments.loci import read_sequences
from dendropy_cir.data.alignments.sequences import variable_columns
from dendropy_cir.data.arrays import Alignment
from dendropy_cir.data.hessian import Hessian, read_hessian
from dendropy_cir.data.partitions import Partitions
from dendropy_cir.data.read import load_alignment
from dendropy_cir.data.trees.calibrated import labelled_calibrations
from dendropy_cir.formats.calibrations import parse_age_density
from dendropy_cir.formats.control import parse_control
from dendropy_cir.formats.source import Source
from dendropy_cir.models.clock_priors import ALTERNATIVES, CLOCKS

_OF_DATA = ("seqfile", "seqtype", "ndata", "cleandata")
_OF_MODEL = ("model", "aaRatefile", "alpha", "ncatG")
_MOST_STUB_SITES = 10  # in a locus, on average; a stub may hold a few random letters
_SHORTFALL = 3.0  # of the sites that a Hessian needs, beyond all its noise


class ControlFile:
    """A control file, whose settings go into the ``arguments`` that no flag has set."""

    def __init__(self, arguments: Namespace) -> None:
        self._source, self._arguments, self._n_loci = Source(arguments.control), arguments, 0
        with self._source.named_in_errors():
            self._control = control = parse_control(self._source.text)
            self._ignored = control.ignored
            if "clock_given" not in arguments:
                arguments.clock = control.clock
            has_data = bool(arguments.alignment or arguments.hessian)
            use = control.whole("usedata", int(has_data), 0, 3)
            if not (use or "usedata" in control.settings or arguments.prior_only):
                note("there is no usedata, so only the prior is drawn, as in MCMCTree")
            arguments.prior_only, self._approximate = arguments.prior_only or not use, use > 1
            if "seed_given" not in arguments and (seed := control.whole("seed", -1, -(2**31))) > 0:
                arguments.seed = seed
            if arguments.trees is None:
                arguments.trees = self._path("treefile")
                arguments.tree_number = arguments.tree_number or 1
            needs_data = not arguments.prior_only or arguments.prune
            if needs_data and use > 1 and not arguments.hessian:
                self._choose_hessian()
            if needs_data and not arguments.hessian:
                self._choose_data()
        self._ignore_unused(needs_data)
        if needs_data and not arguments.hessian and arguments.partitions is None:
            self._choose_loci()

    def _ignore_unused(self, needs_data: bool) -> None:
        """List the settings of the data that this run has no use for."""
        unused: tuple[str, ...] = ("hessianfile",)
        if not needs_data:
            unused += _OF_DATA + _OF_MODEL
        elif self._arguments.hessian:
            unused = ("cleandata", *_OF_MODEL)
            if self._control.settings.get("usedata", "").split()[2:3] in (["0"], ["1"], ["2"]):
                self._ignored.append("the transform after usedata (the arcsine is used)")
        elif self._arguments.prior_only:
            unused += _OF_MODEL
        self._ignored += [name for name in unused if name in self._control.settings]

    def _path(self, name: str) -> str:
        """The file of a setting, which must be there."""
        names = self._control.file_names(name)
        if (path := self._existing(name, names)) is None:
            raise InputError(f"its {name} is not there: {' or '.join(self._places(names[-1]))}")
        return path

    def _places(self, written: str) -> list[str]:
        """Where a file may be: beside the control file, or from the working folder."""
        folder = os.path.dirname(self._arguments.control) if self._source.path else ""
        return list(dict.fromkeys([os.path.join(folder, written), written]))

    def _existing(self, setting: str, names: list[str]) -> str | None:
        """The first file of these names that is there, if any is."""
        for written in names:
            paths = list(filter(os.path.isfile, self._places(written)))
            if paths[1:] and not filecmp.cmp(paths[0], paths[1], shallow=False):
                raise InputError(
                    f"its {setting} could be {paths[0]} or {paths[1]}, which differ; run the "
                    "command from the control file's folder, or give the whole path"
                )
            if paths:
                return paths[0]
        return None

    def _choose_hessian(self) -> None:
        """Under ``usedata = 2``, take ``in.BV`` if there are no real sequences."""
        arguments, control = self._arguments, self._control
        hessian = self._existing("in.BV", control.hessian_names)
        sequences, is_flagged = arguments.alignment, bool(arguments.alignment)
        if sequences is None and control.settings.get("seqfile"):
            sequences = self._existing("seqfile", control.file_names("seqfile"))
        if sequences is None and hessian is None:
            raise InputError(
                f"neither its seqfile nor {control.hessian_names[-1]} is there; give the sequences "
                "with -s, or their Hessian with --hessian"
            )
        if hessian is None:
            return
        if sequences is None:
            reason = "the seqfile is not there"
        elif control.hessian_data_type == "codon" and not is_flagged:
            reason = "we have no codon models"
        elif sequences != "-" and _stands_in(self._read(sequences), hessian, is_flagged):
            reason = f"{sequences} only stands in for the alignment"
        else:
            return
        arguments.hessian, arguments.alignment = hessian, None
        note(f"{reason}, so the likelihood is MCMCTree's approximation from {hessian}")

    def _read(self, path: str) -> Alignment:
        with collected_warnings():  # a real alignment is read again, with its warnings
            return load_alignment(Source(path), schema=self._arguments.schema)

    def hessian(self, data_type: str | None) -> Hessian:
        """The first ``ndata`` loci of the file of Hessians, of ``seqtype`` unless of this type."""
        with self._source.named_in_errors():
            data_type = data_type or self._control.hessian_data_type
            wanted = self._control.whole("ndata", 1, 1)
        hessian = read_hessian(self._arguments.hessian, data_type)
        if wanted > len(hessian):
            raise InputError(f"ndata is {wanted}, but {hessian.name} holds {len(hessian)}")
        if wanted < len(hessian):
            note(f"ndata is {wanted}, so only that many of the {len(hessian)} loci are used")
        return replace(hessian, _loci=hessian._loci[:wanted])

    def _choose_data(self) -> None:
        """Take the alignment, its loci and the model from the control file; flags prevail."""
        arguments, control = self._arguments, self._control
        if not control.leaves_the_model_open:  # IQ-TREE then writes seqtype = 0 even for protein
            arguments.data_type = arguments.data_type or control.data_type
        arguments.alignment = arguments.alignment or self._path("seqfile")
        self._wanted, self._clean = (
            control.whole("ndata", 1, 1),
            control.whole("cleandata", 0, 0, 1),
        )
        if not arguments.prior_only:
            arguments.model = self._model(arguments.model)
        if arguments.clock_each is None:
            arguments.clock_each = self._wanted > 1

    def _model(self, flag: str | None) -> str:
        """The file's model; or that of ``-m``, on the file's matrix if it names none."""
        control, unused = self._control, ["alpha", "ncatG"] if flag else []
        if flag and not flag.lstrip().startswith("+"):
            model, unused = flag, ["model", "aaRatefile", *unused]
        elif control.leaves_the_model_open:
            model, unused = "MFP" + (flag or "+G4"), []
            note(f"under usedata = 2, model = 0 means nothing to MCMCTree, so the model is {model}")
        else:
            matrix, frequencies = control.matrix()
            model = (matrix or self._path("aaRatefile")) + frequencies + (flag or control.rates())
        if unused := [name for name in unused if name in control.settings]:
            note(f"-m takes the place of {', '.join(unused)}, so the model is {model}")
        return model

    def _choose_loci(self) -> None:
        """Take the alignment's loci as partitions, if it has several."""
        arguments, source = self._arguments, Source(self._arguments.alignment)
        with source.named_in_errors():
            sequences = read_sequences(source, arguments.schema, arguments.data_type)
            if sequences.genes is not None:
                raise InputError(
                    "MCMCTree does not take option G, so ndata cannot count these genes; give "
                    "them as partitions with -p"
                )
            self._n_loci = len(sequences.loci)
            if self._wanted > max(self._n_loci, 1):
                raise InputError(f"ndata is {self._wanted}, but it holds {max(self._n_loci, 1)}")
        if self._n_loci:
            arguments.partitions = arguments.alignment

    def chosen_sites(self, alignment: Alignment) -> Alignment:
        """Keep the first ``ndata`` loci and, under ``cleandata``, their sites without ambiguity."""
        partitions: Partitions | None = self._arguments.partitions
        if _is_a_stub(alignment):
            raise InputError(
                "the alignment has no variable site, or only a few sites, so it only stands in for "
                "one, as under usedata = 2; give the real sequences with -s, or their in.BV with "
                "--hessian"
            )
        if not (self._clean or self._n_loci):
            return alignment
        numbers, kept = alignment.site_numbers, np.zeros(len(alignment.site_numbers), dtype=bool)
        n_sites, sizes = alignment.n_sites_in_file or len(numbers), alignment.state_sets.sum(axis=1)
        loci = partitions._columns(n_sites) if partitions else [numbers - 1]
        if self._wanted < self._n_loci:
            note(f"ndata is {self._wanted}, so only that many of the {self._n_loci} loci are used")
        lacking = False
        for number, columns in enumerate(loci[: self._wanted if self._n_loci else None], 1):
            own = np.isin(numbers - 1, columns)
            counts = sizes.astype(np.uint8)[alignment.codes[:, own]]
            in_locus = (counts < alignment.state_sets.shape[1]).any(axis=1)
            lacking |= bool(own.any()) and not in_locus.all()
            kept[own] = (counts[in_locus] == 1).all(axis=0) if self._clean else True
            if own.any() and not kept[own].any():
                raise InputError(f"cleandata = 1 leaves no site of locus {number}")
        if lacking and self._approximate:
            note(
                "some loci lack taxa. If the file has rows of gaps for them, MCMCTree's ages under "
                "usedata = 2 can be far from those of the exact likelihood, which are given here"
            )
        if self._clean:
            note(f"cleandata = 1 keeps {kept.sum():,} sites")
        if kept.all():
            return alignment
        codes = alignment.codes[:, kept]
        return replace(alignment, codes=codes, site_numbers=numbers[kept], n_sites_in_file=n_sites)

    def priors(self, flags: Mapping[str, str]) -> dict[str, str]:
        """The priors of the flags, and the file's for the values that they leave."""
        control, replaced = self._control, {ALTERNATIVES.get(name, name) for name in flags}
        with self._source.named_in_errors():
            own = {} if "rate" in replaced else {"rate": control.gamma("rgene_gamma")}
            own |= {} if "ages" in replaced else {"ages": control.birth_death()}
            # σ² is per unit of time under the geometric clock alone, so its prior does not carry
            # over between that clock and another.
            is_geometric = self._arguments.clock == "geometric"
            has_sigma2 = is_geometric or "sigma2" in CLOCKS[self._arguments.clock]
            if has_sigma2 and is_geometric == (control.clock == "geometric"):
                own |= {} if "sigma2" in replaced else {"sigma2": control.gamma("sigma2_gamma")}
            elif "sigma2_gamma" in control.settings:
                self._ignored.append("sigma2_gamma")
        return {name: text for name, text in own.items() if text} | dict(flags)

    def root_age(self, tree: dendropy.Tree) -> str | None:
        """``RootAge`` as MCMCTree uses it: if the root has no calibration, or only a minimum."""
        if self._arguments.root_age or not (text := self._control.root_age):
            return str(self._arguments.root_age or "") or None
        n_leaves = len(tree.leaf_nodes())
        on_root = [each for each in labelled_calibrations(tree) if len(each.taxa) == n_leaves]
        if not all(each.lower and not each.upper for each in on_root):
            self._ignored.append("RootAge (the root has a calibration)")
            return None
        with self._source.named_in_errors():
            density = parse_age_density(text)
        if not on_root or density.upper == math.inf:
            return text
        if density.lower:
            self._ignored.append("the minimum of RootAge (the root has its own)")
        return f"U({density.upper!r}, {density.upper_tail!r})"

    def report(self) -> None:
        """List the settings that were not used."""
        if self._ignored:
            note(f"{self._source.name}: ignored {', '.join(self._ignored)}")


def _is_a_stub(alignment: Alignment) -> bool:
    """Whether an alignment can only be there to give MCMCTree the names of the taxa."""
    is_short = alignment.codes.shape[1] <= _MOST_STUB_SITES * len(alignment.locus_starts)
    return is_short or not variable_columns(alignment).any()


def _stands_in(alignment: Alignment, hessian: str, is_named_by_a_flag: bool) -> bool:
    """Whether an alignment is a stub; or a seqfile far too short to be the one behind ``in.BV``."""
    if _is_a_stub(alignment):
        return True
    with suppress(InputError):  # a broken file is no reason to refuse real sequences
        if not is_named_by_a_flag:
            return bool(read_hessian(hessian)._least_sites > _SHORTFALL * alignment.codes.shape[1])
    return False
