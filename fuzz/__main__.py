"""Fuzz one parser: ``python -m fuzz TARGET``. Only a result or an InputError may come out."""

import argparse
import os
import re
import sys
import traceback
import warnings
from pathlib import Path

import atheris

with atheris.instrument_imports(include=["dendropy_cir"]):
    import dendropy_cir as dc
    from fuzz.targets import TARGETS

LIMITS = ["-timeout=10", "-rss_limit_mb=2048", "-max_len=8192"]
ODD_WORDS = ["nan", "inf", "1e999", "1e-320", "9" * 30, "null", "[]", "{}", "²", "٣", "\u2028"]


def prepare(folder, samples):
    """Write the first corpus, and a dictionary: coverage cannot see into regular expressions."""
    (folder / "corpus").mkdir(parents=True, exist_ok=True)
    for number, sample in enumerate(samples):
        (folder / "corpus" / f"sample-{number}").write_bytes(sample.encode())
    words = {*ODD_WORDS, *re.findall(r"[A-Za-z_]{2,20}|\S", " ".join(samples))}
    spelled = ("".join(f"\\x{byte:02x}" for byte in word.encode()) for word in sorted(words))
    (folder / "words").write_text("".join(f'"{word}"\n' for word in spelled))


def checked(parse, keep_going):
    places = set()

    def check(content):
        try:
            parse(content)
        except dc.InputError:
            pass
        except Exception as error:
            if not keep_going:
                raise
            frame = traceback.extract_tb(error.__traceback__)[-1]
            if (place := (type(error), frame.filename, frame.lineno)) not in places:
                places.add(place)
                Path(f"finding-{len(places)}").write_bytes(content)
                print(f"finding-{len(places)}:", traceback.format_exc(), file=sys.stderr)

    return check


def main():
    parser = argparse.ArgumentParser(prog="python -m fuzz", description=__doc__)
    parser.add_argument("target", choices=TARGETS)
    parser.add_argument("--seconds", type=int, default=300)
    parser.add_argument("--folder", type=Path, default="build/fuzz", help="for corpus and findings")
    parser.add_argument("--keep-going", action="store_true", help="save each finding, and go on")
    arguments = parser.parse_args()
    parse, samples = TARGETS[arguments.target]
    prepare(arguments.folder / arguments.target, list(samples))
    os.chdir(arguments.folder / arguments.target)
    warnings.simplefilter("error", RuntimeWarning)
    warnings.simplefilter("ignore", dc.InputWarning)
    flags = [f"-max_total_time={arguments.seconds}", "-dict=words", "-seed=1", *LIMITS]
    atheris.Setup([sys.argv[0], "corpus", *flags], checked(parse, arguments.keep_going))
    atheris.Fuzz()


main()
