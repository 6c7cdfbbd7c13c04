"""Install the package with each dependency at the lower bound that setup.cfg declares."""

import configparser
import subprocess
import sys

setup = configparser.ConfigParser()
setup.read("setup.cfg")
extras = setup["options.extras_require"]
declared = " ".join([setup["options"]["install_requires"], extras["plot"], extras["dask"]]).split()
if unbounded := [requirement for requirement in declared if ">=" not in requirement]:
    sys.exit(f"setup.cfg gives no lower bound for {', '.join(unbounded)}")
pins = [requirement.replace(">=", "==") for requirement in declared]
flags = ["-q", "--no-compile", "-e", "."]
subprocess.run([sys.executable, "-m", "pip", "install", *flags, *pins], check=True)
