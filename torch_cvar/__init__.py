"""Optimise the worst outcomes in PyTorch.

Returns are rewards, so higher is better, and `alpha` is the mass of the worst tail.
"""

import lazy_loader

__version__ = "0.2.0"
__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
