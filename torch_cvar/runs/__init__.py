"""Training runs: their options, the loop, the folder, and `Run`, which reads one."""

import lazy_loader

__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
