"""The base of the model's frozen values."""

from dataclasses import fields, replace
from typing import Any, Self

import numpy as np


def _comparable(item: Any) -> Any:
    return (item.shape, (item + 0.0).tobytes()) if isinstance(item, np.ndarray) else item


class Value:
    """Equality and hashing by content, for frozen dataclasses whose fields may be arrays."""

    __dataclass_fields__: Any

    def _items(self) -> dict[str, Any]:
        return {field.name: getattr(self, field.name) for field in fields(self)}  # type: ignore[arg-type]

    def _key(self) -> tuple[Any, ...]:
        return type(self), *map(_comparable, self._items().values())

    def _set(self, **cleaned: Any) -> None:
        """Store the checked forms of fields, from `__post_init__`."""
        for name, item in cleaned.items():
            object.__setattr__(self, name, item)

    def replace(self, **changes: Any) -> Self:
        """A copy with some fields changed, checked like a new value."""
        return replace(self, **changes)  # type: ignore[type-var]

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Value) and self._key() == other._key()

    def __hash__(self) -> int:
        return hash(self._key())

    def __getstate__(self) -> dict[str, Any]:
        # Cached properties hold lambdified functions, which do not pickle.
        return self._items()
