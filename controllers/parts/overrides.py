"""Find the methods that a user's subclass overrides, and refuse those that would never run."""

import inspect
import warnings
from collections.abc import Collection

from nnm_gym.support.checks import InputError

_ALL_HOOKS = ("act", "swing_up", "bootstrap", "hold")
# A subclass that overrides one of these may call any of its own methods from there.
_ENTRY_POINTS = ("predict", "_law_torques", "_act", "_torques")


def overridden(kind: type) -> set[str]:
    """Returns the names of the methods that a controller class defines outside this package."""
    own = [each for each in kind.__mro__ if not each.__module__.startswith("nnm_gym.controllers")]
    own.remove(object)
    return {name for each in own for name, value in vars(each).items() if callable(value)}


def overrides_hook(controller: object, name: str) -> bool:
    """Whether a subclass overrides the hook `name`.

    A subclass with its own `predict` may have an unrelated method of that name with other
    arguments, which does not count.
    """
    own = overridden(type(controller))
    if name in own and "predict" in own:
        try:
            inspect.signature(getattr(controller, name)).bind("observations", "limits", "memory")
        except TypeError:
            return False
    return name in own


def require_hooks_that_run(kind: type, hooks: Collection[str]) -> None:
    """Refuse a subclass whose overrides would never be called. Its base class calls `hooks`.

    A subclass that overrides any method that is called passes, since it may call the rest itself.
    """
    own = overridden(kind)
    if "act" in own and "act" not in hooks and own.intersection(hooks) and "predict" not in own:
        warnings.warn(f"predict never calls {kind.__name__}.act", stacklevel=2)
    idle = own.intersection(_ALL_HOOKS)
    if idle and not own.intersection((*hooks, *_ENTRY_POINTS)):
        instead = f"override {' or '.join(hooks)}" if hooks else "subclass SwingUpController"
        raise InputError(
            f"{kind.__name__}.{min(idle)} would never be called; {instead}, or use add_layer"
        )
