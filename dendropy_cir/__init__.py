"""Phylogenetic likelihoods with rates that drift along the tree as a CIR diffusion.

The names in ``__all__`` are the public interface; every module is private.
"""

import importlib
from typing import TYPE_CHECKING

__version__ = "0.4.0"

if TYPE_CHECKING:
    from dendropy_cir.api import *  # noqa: F403
else:

    def __getattr__(name: str) -> object:
        # Tools probe for private names, and should not set off the slow imports.
        if name == "__all__" or not name.startswith("_"):
            api = importlib.import_module("dendropy_cir.api")
            if name == "__all__" or name in api.__all__:
                return getattr(api, name)
        raise AttributeError(f"module 'dendropy_cir' has no attribute {name!r}")

    def __dir__() -> list[str]:
        return [*__getattr__("__all__"), "__version__"]
