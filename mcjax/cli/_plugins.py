"""JAX's plugins for accelerators, found without loading JAX."""

import importlib
import os
import pkgutil


def platforms() -> list[str]:
    """Those that the user has named, the default one first."""
    return [name for name in os.environ.get("JAX_PLATFORMS", "").split(",") if name]


def in_use() -> list[str]:
    """The plugins that JAX will try to start, such as `xla_cuda13`."""
    if platforms() == ["cpu"]:
        return []
    try:
        folders = importlib.import_module("jax_plugins").__path__
    except ImportError:
        return []
    return [module.name for module in pkgutil.iter_modules(folders)]
