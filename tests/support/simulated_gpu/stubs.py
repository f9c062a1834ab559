"""Stubs for the functions and modules that need no simulation."""

import sys
import types


def returning(value=None):
    """A function that takes any arguments and returns `value`."""
    return lambda *args, **kwargs: value


def add_module(name, **members):
    """Make `import name` give a module with these members."""
    module = types.ModuleType(name)
    vars(module).update(members)
    sys.modules[name] = module
