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
_OTHER_TRANSFORMS = ("0", "1", "2")  # MCMCTree's codes for those that are not the arcsine
_MOST_STUB_SITES = 10  # in a locus, on average; a stub may hold a few random letters
_SHORTFALL = 3.0  # of the sites that a Hessian needs, beyond all its noise


class ControlFile:
    """A control file, whose settings go into the ``arguments`` that no flag has set."""

    def __init__(self, arguments: Namespace) -> None:
        self._source = Source(arguments.control)
        self._arguments = arguments
        self._n_loci = 0
        with self._source.named_in_errors():
            control = parse_control(self._source.text)
            self._control = control
            self._ignored = control.ignored
            if "clock_given" not in arguments:
                arguments.clock = control.clock
            # usedata is 0 for the prior alone, 1 for the exact likelihood, and 2 or 3 for
            # MCMCTree's approximation.
            default_usedata = 1 if arguments.alignment or arguments.hessian else 0
            usedata = control.whole("usedata", default_usedata, 0, 3)
            if not (usedata or "usedata" in control.settings or arguments.prior_only):
                note("there is no usedata, so only the prior is drawn, as in MCMCTree")
            if usedata == 0:
                arguments.prior_only = True
            self._approximate = usedata > 1
            if "seed_given" not in arguments:
                seed = control.whole("seed", -1, -(2**31))
                if seed > 0:
                    arguments.seed = seed
            if arguments.trees is None:
                arguments.trees = self._path("treefile")
                arguments.tree_number = arguments.tree_number or 1
            needs_data = not arguments.prior_only or arguments.prune
            if needs_data and self._approximate and not arguments.hessian:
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
            # The setting reads "usedata = 2 FILE TRANSFORM".
            words = self._control.settings.get("usedata", "").split()
            if len(words) > 2 and words[2] in _OTHER_TRANSFORMS:
                self._ignored.append("the transform after usedata (the arcsine is used)")
        elif self._arguments.prior_only:
            unused += _OF_MODEL
        self._ignored += [name for name in unused if name in self._control.settings]

    def _path(self, name: str) -> str:
        """The file of a setting, which must be there."""
        names = self._control.file_names(name)
        path = self._existing(name, names)
        if path is None:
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
            if len(paths) > 1 and not filecmp.cmp(paths[0], paths[1], shallow=False):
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
        sequences = arguments.alignment
        is_named_by_a_flag = bool(arguments.alignment)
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
        elif control.hessian_data_type == "codon" and not is_named_by_a_flag:
            reason = "we have no codon models"
        elif sequences != "-" and _stands_in(self._read(sequences), hessian, is_named_by_a_flag):
            reason = f"{sequences} only stands in for the alignment"
        else:
            return
        arguments.hessian = hessian
        arguments.alignment = None
        note(f"{reason}, so the likelihood is MCMCTree's approximation from {hessian}")

    def _read(self, path: str) -> Alignment:
        with collected_warnings():  # a real alignment is read again, with its warnings
            return load_alignment(Source(path), schema=self._arguments.schema)

    def hessian(self, data_type: str | None) -> Hessian:
        """Read the first ``ndata`` loci of the Hessians, as ``data_type`` or else ``seqtype``."""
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
        self._wanted = control.whole("ndata", 1, 1)
        self._clean = control.whole("cleandata", 0, 0, 1)
        if not arguments.prior_only:
            arguments.model = self._model(arguments.model)
        if arguments.clock_each is None:
            arguments.clock_each = self._wanted > 1

    def _model(self, flag: str | None) -> str:
        """The file's model; or that of ``-m``, on the file's matrix if it names none."""
        control = self._control
        unused = ["alpha", "ncatG"] if flag else []
        if flag and not flag.lstrip().startswith("+"):
            model = flag
            unused = ["model", "aaRatefile", *unused]
        elif control.leaves_the_model_open:
            model = "MFP" + (flag or "+G4")
            unused = []
            note(f"under usedata = 2, model = 0 means nothing to MCMCTree, so the model is {model}")
        else:
            matrix, frequencies = control.matrix()
            model = (matrix or self._path("aaRatefile")) + frequencies + (flag or control.rates())
        unused = [name for name in unused if name in control.settings]
        if unused:
            note(f"-m takes the place of {', '.join(unused)}, so the model is {model}")
        return model

    def _choose_loci(self) -> None:
        """Take the alignment's loci as partitions, if it has several."""
        arguments = self._arguments
        source = Source(arguments.alignment)
        with source.named_in_errors():
            sequences = read_sequences(source, arguments.schema, arguments.data_type)
            if sequences.genes is not None:
                raise InputError(
                    "MCMCTree does not take option G, so ndata cannot count these genes; give "
                    "them as partitions with -p"
                )
            self._n_loci = len(sequences.loci)
            n_held = max(self._n_loci, 1)
            if self._wanted > n_held:
                raise InputError(f"ndata is {self._wanted}, but it holds {n_held}")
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
        numbers = alignment.site_numbers
        n_sites = alignment.n_sites_in_file or len(numbers)
        n_states = alignment.state_sets.shape[1]
        set_sizes = alignment.state_sets.sum(axis=1).astype(np.uint8)  # of each code's states
        loci = partitions._columns(n_sites) if partitions else [numbers - 1]
        if self._wanted < self._n_loci:
            note(f"ndata is {self._wanted}, so only that many of the {self._n_loci} loci are used")
        if self._n_loci:
            loci = loci[: self._wanted]
        kept = np.zeros(len(numbers), dtype=bool)
        some_lack_taxa = False
        for number, columns in enumerate(loci, 1):
            in_locus = np.isin(numbers - 1, columns)
            n_possible_states = set_sizes[alignment.codes[:, in_locus]]  # as taxa × sites
            has_data = (n_possible_states < n_states).any(axis=1)
            if in_locus.any() and not has_data.all():
                some_lack_taxa = True
            if self._clean:
                kept[in_locus] = (n_possible_states[has_data] == 1).all(axis=0)
            else:
                kept[in_locus] = True
            if in_locus.any() and not kept[in_locus].any():
                raise InputError(f"cleandata = 1 leaves no site of locus {number}")
        if some_lack_taxa and self._approximate:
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
        control = self._control
        replaced = {ALTERNATIVES.get(name, name) for name in flags}
        from_file: dict[str, str | None] = {}
        with self._source.named_in_errors():
            if "rate" not in replaced:
                from_file["rate"] = control.gamma("rgene_gamma")
            if "ages" not in replaced:
                from_file["ages"] = control.birth_death()
            # σ² is per unit of time under the geometric clock alone, so its prior does not carry
            # over between that clock and another.
            is_geometric = self._arguments.clock == "geometric"
            has_sigma2 = is_geometric or "sigma2" in CLOCKS[self._arguments.clock]
            if has_sigma2 and is_geometric == (control.clock == "geometric"):
                if "sigma2" not in replaced:
                    from_file["sigma2"] = control.gamma("sigma2_gamma")
            elif "sigma2_gamma" in control.settings:
                self._ignored.append("sigma2_gamma")
        return {name: text for name, text in from_file.items() if text} | dict(flags)

    def root_age(self, tree: dendropy.Tree) -> str | None:
        """``RootAge`` as MCMCTree uses it: if the root has no calibration, or only a minimum."""
        if self._arguments.root_age:
            return str(self._arguments.root_age)
        text = self._control.root_age
        if not text:
            return None
        n_leaves = len(tree.leaf_nodes())
        on_root = [
            calibration
            for calibration in labelled_calibrations(tree)
            if len(calibration.taxa) == n_leaves
        ]
        if not all(calibration.lower and not calibration.upper for calibration in on_root):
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
