"""Compile a model that is written in plain NumPy.

docs/compiler-internals.md follows one model through these modules, in the order to read them.
"""

from __future__ import annotations

import copy

from pfengine.errors import InputError, warn_user
from pfengine.keywords import checks_keywords
from pfengine.models import AnyModel, as_engine_model
from pfengine.models.interface import is_plain
from pfengine.models.user import Model, PlainModel


@checks_keywords
def compile(model: AnyModel) -> Model:
    """Make a model run at the speed of the built-in ones.

    Each method is traced, turned into compiled loops, and checked against its Python on the same
    random numbers. A seed gives a different run from the plain model's, with the same distribution.

    Parameters
    ----------
    model : Model, or a built-in model or its name
        A built-in model that already has kernels comes back as it is.

    Returns
    -------
    Model
        A copy that works wherever `model` does. Its `with_values` compiles nothing again.

    Raises
    ------
    InputError
        If one of the three required methods cannot be compiled. The message gives the line and a
        way to rewrite it. An optional method stays in Python instead, with a warning.

    Examples
    --------
    >>> import pfengine
    >>> class Walk(pfengine.Model):
    ...     step = pfengine.Parameter(1.0, above=0)
    ...     def sample_initial(self, n, rng):
    ...         return rng.normal(size=n)
    ...     def sample_transition(self, t, x, rng):
    ...         return rng.normal(x, self.step)
    ...     def log_likelihood(self, t, x, y):
    ...         return -0.5 * (y - x) ** 2
    >>> fast = pfengine.compile(Walk())
    >>> pfengine.run(fast.with_values(step=0.5), [0.1, 0.4, 0.2], particles=1000).mean.shape
    (3, 1)
    """
    if isinstance(model, type):
        raise InputError(f"compile takes a model, not its class: write {model.__name__}().")
    if not is_plain(model):
        engine = as_engine_model(model)
        if not isinstance(engine, PlainModel):
            return engine
        model = engine.source
    compiled = compiled_copy(model)
    for reason in compiled._compilation.in_python.values():
        warn_user(f"{reason} Until then it runs in Python.")
    return compiled


def compiled_copy(model: Model) -> Model:
    """Return a copy of the model whose methods are compiled, or raise Refusal if that fails.

    An optional method that cannot be compiled stays in Python. Unlike `compile`, this gives no
    warning about it.
    """
    # The compiler loads SciPy's linear algebra, which `import pfengine` need not wait for.
    from pfengine.compiler.model import Compilation
    from pfengine.compiler.warmup import warm_up

    compiled = copy.copy(model)
    compiled._compilation = Compilation(earlier=model._compilation)
    warm_up(compiled)
    return compiled
