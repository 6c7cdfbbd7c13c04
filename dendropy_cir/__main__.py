"""``python -m dendropy_cir`` is the command ``dendropy-cir``."""

import sys

from dendropy_cir.cli.main import main

if __name__ == "__main__":
    sys.exit(main())
