"""Loading a model class from a Python file."""

from __future__ import annotations

import importlib
import os
import sys
import threading
from pathlib import Path
from types import ModuleType

import cloudpickle

from pfengine.core.bytecode import is_users_module
from pfengine.errors import InputError
from pfengine.keywords import checks_keywords
from pfengine.models.blame import USER_FAULTS, explain
from pfengine.models.user import Model
from pfengine.usercode.adapter import adapted_class, is_particles_model

_MODULE = "pfengine_user_model"
_LOADING = threading.RLock()  # sys.modules and sys.path belong to the whole process
_local_modules: set[str] = set()  # what the latest model file imported from its own folder


@checks_keywords
def load_model_class(path: str | os.PathLike[str]) -> type[Model]:
    """Run a file, as it is now, and return the one model class that it defines.

    Parameters
    ----------
    path : path
        Python code that you trust. It defines a subclass of `pfengine.Model`, or a state-space
        model of the `particles` library.

    Returns
    -------
    type
        A subclass of `Model`.

    Examples
    --------
    After `pfengine example counts`:

    >>> load_model_class("counts.py")(rate=5).rate
    5.0
    """
    file = Path(path)
    module = _execute(file)
    defined = {
        item
        for item in vars(module).values()
        if isinstance(item, type)
        and item.__module__ == _MODULE
        and (issubclass(item, Model) or is_particles_model(item))
    }
    # A class that another one builds on is not the model.
    leaves = [kind for kind in defined if not any(kind in other.__mro__[1:] for other in defined)]
    if not leaves:
        raise InputError(f"{file.name} defines no subclass of pfengine.Model.")
    if len(leaves) > 1:
        names = ", ".join(sorted(kind.__name__ for kind in leaves))
        raise InputError(f"{file.name} defines several models ({names}). Keep one in a file.")
    found = leaves[0] if issubclass(leaves[0], Model) else adapted_class(leaves[0])
    found.source_file = str(file)
    return found


def _execute(file: Path) -> ModuleType:
    """Run a model file, and return it as a module.

    The source is compiled afresh, since an import may reuse the bytecode of a file that was edited
    within the last second.
    """
    try:
        location = file.expanduser().absolute()
        source = location.read_bytes()
    except (OSError, ValueError, RuntimeError) as error:
        reason = getattr(error, "strerror", None) or error
        raise InputError(f"Cannot read the model file {str(file)!r}: {reason}.") from None
    module, folder = ModuleType(_MODULE), str(location.parent)
    module.__file__ = str(location)
    with _LOADING:
        _forget_local_modules()
        imported_before, no_bytecode = set(sys.modules), sys.dont_write_bytecode
        sys.dont_write_bytecode = True
        sys.modules[_MODULE] = module  # dataclasses look their module up
        sys.path.append(folder)  # last, so that a local module cannot hide a library
        try:
            exec(compile(source, str(location), "exec", dont_inherit=True), vars(module))
        except USER_FAULTS as error:
            raise InputError(f"Loading {file.name} failed: {explain(error)}") from error
        finally:
            sys.modules.pop(_MODULE, None)
            if sys.path[-1:] == [folder]:
                sys.path.pop()
            sys.dont_write_bytecode = no_bytecode
            _register_local_modules(set(sys.modules) - imported_before, location.parent)
    return module


def _register_local_modules(imported: set[str], folder: Path) -> None:
    """Have cloudpickle send modules from the model's folder by value to worker processes.

    `imported` holds the names of the modules to consider. The workers cannot import those in
    `folder` themselves.
    """
    for name in imported:
        package = name.partition(".")[0]
        file = Path(getattr(sys.modules[name], "__file__", None) or "")
        is_local = file == folder / f"{package}.py" or file.is_relative_to(folder / package)
        if is_local and file.suffix == ".py" and is_users_module(name):
            _local_modules.add(name)
            cloudpickle.register_pickle_by_value(sys.modules[name])


def _forget_local_modules() -> None:
    """Remove from sys.modules what the last model file imported from its own folder.

    The next load then imports those modules afresh, and so sees any edits.
    """
    for name in _local_modules:
        sys.modules.pop(name, None)
    _local_modules.clear()
    importlib.invalidate_caches()
