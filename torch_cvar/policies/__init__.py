"""The networks, the state of an episode, and the one way in which any policy acts."""

import lazy_loader

__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
