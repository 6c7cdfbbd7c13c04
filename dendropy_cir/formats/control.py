"""Parse MCMCTree's control file into the options of ``date``."""

import re
from dataclasses import dataclass

from dendropy_cir.common.errors import InputError
from dendropy_cir.common.messages import shown

_USED = (
    *("seed", "seqfile", "treefile", "ndata", "seqtype", "usedata", "clock", "RootAge", "model"),
    *("aaRatefile", "alpha", "ncatG", "cleandata", "BDparas", "rgene_gamma", "sigma2_gamma"),
    "hessianfile",  # IQ-TREE's
)
_IGNORED = (
    *("outfile", "mcmcfile", "noisy", "print", "burnin", "sampfreq", "nsample", "finetune"),
    *("checkpoint", "icode", "kappa_gamma", "alpha_gamma"),
    "ckpfile",  # IQ-TREE's
)
# Each with the values at which it changes nothing, and what any other value asks for.
_REFUSED = {
    "TipDate": ([0], "dated tips"),
    "duplication": ([0], "cross-bracing"),
    "fossilerror": ([0], "a model of errors in the fossils"),
    "BayesFactorBeta": ([0, 1], "a power posterior; --clock mixed compares the clocks in one run"),
}
_LETTERS_READ = 8  # of a setting's name, by MCMCTree
_NAMES = {name[:_LETTERS_READ]: name for name in (*_USED, *_IGNORED, *_REFUSED)}
_NO_LIMIT = 2**31
_ROOT_AGE = re.compile(
    r"""(['"]?)(?:[A-Z0-9]{1,3}\([^)]*\)|(?:[<>]\s*+[\d.]++(?:[eE][+-]?\d+)?\s*?)+)\1(?=\s+[^\s<>\d]|\Z)"""
)
_CLOCKS = {1: "strict", 2: "independent", 3: "geometric"}
_DNA_MODELS = {0: "JC", 1: "K80", 2: "F81", 4: "HKY", 6: "TN93", 7: "GTR"}
_OTHER_DNA_MODELS = {3: "F84", 5: "T92", 8: "UNREST", 9: "REVu", 10: "UNRESTu"}


@dataclass(frozen=True)
class Control:
    """The settings of a control file, as text by their full names.

    Each method reads some of them, so that a setting which a flag overrides is never refused.
    """

    settings: dict[str, str]
    repeated: tuple[str, ...]  # of which the last line counts, as in MCMCTree

    def numbers(self, name: str, fewest: int = 1, most: int = 1) -> list[float]:
        """The numbers that a setting starts with; none if it is absent."""
        values = []
        for word in self.settings.get(name, "").split()[:most]:
            if not re.fullmatch(r"[+-]?(\d+\.?\d*|\.\d+)([eE][+-]?\d{1,3})?", word, re.ASCII):
                break
            values.append(float(word))
        if name in self.settings and len(values) < fewest:
            wanted = "a number" if fewest == 1 else f"{fewest} numbers"
            raise InputError(f"{name} needs {wanted}, not {shown(self.settings[name])}")
        return values

    def whole(self, name: str, default: int, least: int, most: int = _NO_LIMIT) -> int:
        """A setting that is a whole number."""
        numbers = self.numbers(name)
        number = numbers[0] if numbers else default
        if not least <= number <= most or number != int(number):
            span = f"from {least} to {most}" if most < _NO_LIMIT else f"of at least {least}"
            raise InputError(f"{name} = {number:g} is not a whole number {span}")
        return int(number)

    def file_names(self, name: str) -> list[str]:
        """What a setting may name: a path with spaces, or its first word, as MCMCTree takes it."""
        value = self.settings.get(name)
        if not value:
            raise InputError(f"{name} is missing")
        return [value, value.split()[0]]

    @property
    def hessian_names(self) -> list[str]:
        """What the file of Hessians may be called: by ``hessianfile``, or after ``usedata = 2``."""
        if self.settings.get("hessianfile"):
            return self.file_names("hessianfile")
        _, *words = self.settings.get("usedata", "2").split()
        # A remark such as "0: no data" often follows, with its star left out.
        if not words or words[0].endswith(":"):
            return ["in.BV"]
        return [" ".join(words), words[0]]

    @property
    def root_age(self) -> str | None:
        """``RootAge`` without any words after it."""
        value = self.settings.get("RootAge")
        calibration = _ROOT_AGE.match(value) if value else None
        return calibration[0].strip() if calibration else value

    @property
    def ignored(self) -> list[str]:
        """The settings that are of no use here, and the lines that later ones replace."""
        earlier = [f"all but the last {name}" for name in self.repeated if name not in _IGNORED]
        return [name for name in self.settings if name in _IGNORED] + earlier

    @property
    def data_type(self) -> str:
        """The type of the sequences."""
        number = self.whole("seqtype", default=0, least=0, most=2)
        if number == 1:
            raise InputError("seqtype = 1 asks for a codon model, which is not supported")
        return "protein" if number == 2 else "dna"

    @property
    def hessian_data_type(self) -> str:
        """The type of the sequences behind an ``in.BV``, which may be codons."""
        return ("dna", "codon", "protein")[self.whole("seqtype", default=0, least=0, most=2)]

    @property
    def clock(self) -> str:
        """The name of the clock."""
        return _CLOCKS[self.whole("clock", default=1, least=1, most=3)]

    def matrix(self) -> tuple[str | None, str]:
        """The matrix's name, or ``None`` for that of ``aaRatefile``; and any ``+F`` after it."""
        number = self.whole("model", default=0, least=0, most=10)
        if self.data_type == "protein" and number <= 3:
            matrix = "Poisson" if number in (0, 1) else None
            frequencies = "+F" if number in (1, 3) else ""
            return matrix, frequencies
        if self.data_type == "dna" and number in _DNA_MODELS:
            return _DNA_MODELS[number], ""
        name = f" ({_OTHER_DNA_MODELS[number]})" if self.data_type == "dna" else ""
        example = ("HKY" if self.data_type == "dna" else "LG") + self.rates()
        raise InputError(f"model = {number}{name} is not supported; give another, as -m {example}")

    @property
    def leaves_the_model_open(self) -> bool:
        """Whether ``model`` and ``alpha`` are 0 under ``usedata = 2``, which ignores them."""
        return self.numbers("usedata") == [2] and not any(
            self.numbers("model") + self.numbers("alpha")
        )

    def rates(self) -> str:
        """The term for gamma rates across sites, if the file has them."""
        return f"+G{self.whole('ncatG', default=4, least=2)}" if any(self.numbers("alpha")) else ""

    def gamma(self, name: str) -> str | None:
        """``rgene_gamma`` or ``sigma2_gamma`` as a prior's text."""
        numbers = self.numbers(name, fewest=2, most=4)
        if name == "rgene_gamma" and any(numbers[3:]):
            raise InputError(
                "the fourth number of rgene_gamma asks for conditionally independent rates of the "
                "loci, which are not supported; remove it for the gamma-Dirichlet prior"
            )
        if numbers[2:3] == [0]:  # which MCMCTree takes as left out
            del numbers[2:]
        return f"gamma({', '.join(map(repr, numbers[:3]))})" if numbers else None

    def birth_death(self) -> str | None:
        """``BDparas`` as a prior's text."""
        numbers = self.numbers("BDparas", fewest=3, most=4)
        words = self.settings.get("BDparas", "").split()
        if any(numbers[3:]):
            raise InputError(
                "the fourth number of BDparas is for dated tips, which are not supported"
            )
        # Releases before 4.10 take no letter, and have only the conditional form.
        is_multiplicative = len(words) > len(numbers) and words[len(numbers)][0] in "mM"
        name = "multiplicative_birth_death" if is_multiplicative else "birth_death"
        return f"{name}({', '.join(map(repr, numbers[:3]))})" if numbers else None


def parse_control(text: str) -> Control:
    """Read lines of ``name = value``, and refuse the settings that ask for another model."""
    settings: dict[str, str] = {}
    repeated: dict[str, None] = {}
    has_ended = False
    for number, line in enumerate(text.split("\n"), 1):
        content = re.split("[*#]", line)[0].strip()
        if content.startswith("//"):  # PAML's other programs take remarks from there on
            has_ended = True
        is_a_rule = not any(map(str.isalnum, content))
        if is_a_rule or content.startswith("//") or (has_ended and "=" not in content):
            continue
        key, equals, value = (part.strip() for part in content.partition("="))
        if not equals or key[:_LETTERS_READ] not in _NAMES:
            problem = f"MCMCTree has no setting {shown(key)}" if equals else "expected name = value"
            raise InputError(f"line {number}: {problem}")
        name = _NAMES[key[:_LETTERS_READ]]
        if settings.get(name, value) != value:
            repeated[name] = None
        settings[name] = value
    control = Control(settings, tuple(repeated))
    for name, (harmless, meaning) in _REFUSED.items():
        if any(number not in harmless for number in control.numbers(name)):
            raise InputError(f"{name} = {settings[name]} is not supported: it asks for {meaning}")
    return control
