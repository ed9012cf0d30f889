"""Differentiable Biot homogenization and shape optimization of porous materials.

The names in `__all__` are the public interface; every other module and name is private.
"""

import lazy_loader

# Names load on first use, from the list in `__init__.pyi`, so that `--help` does not wait for JAX.
__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
