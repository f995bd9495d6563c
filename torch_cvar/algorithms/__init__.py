"""The update rules. Each takes a policy, a source of experience and its own settings."""

import lazy_loader

__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
