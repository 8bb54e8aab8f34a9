"""scikit-learn's `set_output`, for methods that may return a URL in place of the codes."""

from collections.abc import Callable
from functools import wraps
from typing import Any

from sklearn.base import TransformerMixin


class Transformer(TransformerMixin):
    def __init_subclass__(cls, **keywords: Any) -> None:
        names = [name for name in ("transform", "fit_transform") if name in vars(cls)]
        own = {name: vars(cls)[name] for name in names}
        super().__init_subclass__(**keywords)  # This wraps them, to make their results frames.
        for name, plain in own.items():
            if (framed := vars(cls)[name]) is not plain:
                setattr(cls, name, _unless_stored(framed, plain))


def _unless_stored(framed: Callable[..., Any], plain: Callable[..., Any]) -> Callable[..., Any]:
    @wraps(framed)
    def method(*arguments: Any, **keywords: Any) -> Any:
        is_url = "://" in str(keywords.get("out"))
        return (plain if is_url else framed)(*arguments, **keywords)

    return method
