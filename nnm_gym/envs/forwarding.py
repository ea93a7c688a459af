"""A vector wrapper through which the sub-envs can still be reached."""

from typing import Any

from gymnasium.vector import VectorWrapper


class ForwardingWrapper(VectorWrapper):
    """Forwards `call`, `get_attr` and `set_attr` to the unwrapped vector env."""

    def call(self, name: str, *args: Any, **kwargs: Any) -> Any:
        """Call a method of every sub-env, and return the results."""
        return self.unwrapped.call(name, *args, **kwargs)  # type: ignore[attr-defined]

    def get_attr(self, name: str) -> Any:
        """Return an attribute of every sub-env."""
        return self.unwrapped.get_attr(name)  # type: ignore[attr-defined]

    def set_attr(self, name: str, values: Any) -> None:
        """Set an attribute of every sub-env."""
        self.unwrapped.set_attr(name, values)  # type: ignore[attr-defined]
