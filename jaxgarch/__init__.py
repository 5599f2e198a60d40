"""GARCH models in JAX, with confidence sets that hold in finite samples.

Names are imported on first use, so that the command line starts without JAX.
"""

import lazy_loader as _lazy_loader

from jaxgarch import sources as _sources  # noqa: F401

__version__ = "0.1.0"
__getattr__, __dir__, __all__ = _lazy_loader.attach_stub(__name__, __file__)
