"""A vector wrapper through which the sub-envs can still be reached."""

from typing import Any

from gymnasium.vector import VectorWrapper


class ForwardingWrapper(VectorWrapper):
    """Hands `call`, `get_attr` and `set_attr` on to the vector env underneath."""

    def call(self, name: str, *args: Any, **kwargs: Any) -> Any:
        return self.unwrapped.call(name, *args, **kwargs)  # type: ignore[attr-defined]

    def get_attr(self, name: str) -> Any:
        return self.unwrapped.get_attr(name)  # type: ignore[attr-defined]

    def set_attr(self, name: str, values: Any) -> None:
        self.unwrapped.set_attr(name, values)  # type: ignore[attr-defined]
