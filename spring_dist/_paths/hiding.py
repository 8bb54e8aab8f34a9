"""Keeping a URL's password and signed query out of all that is printed or stored."""

import re
import traceback
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

# One slash will do, since a `Path` drops the other. What follows the colon is no port.
_PASSWORD = r"(\w\w:/{1,2}[^\s/:\[]*):(?!:|\d+(?:[/\s'\",)]|$))[^\n@]*(?:@[^\n/@]*)*@"
# Outside web addresses, a question mark that no key follows belongs to a pattern of files.
_QUERY = r"(https?:/[^\n?]*(?=\?\S)|\w\w:/[^\n?]*(?=\?[\w.%&-]+=))\?\S+?(?=::|[.:,'\")]*(?:\s|$))"


def hide_secrets(value: Any) -> Any:
    """Text, or the lists and dicts of JSON, with stars in their place."""
    if isinstance(value, str):
        return re.sub(_QUERY, r"\1?***", re.sub(_PASSWORD, r"\1:***@", value))
    if isinstance(value, list):
        return list(map(hide_secrets, value))
    if isinstance(value, dict):
        return {key: hide_secrets(item) for key, item in value.items()}
    return value


@contextmanager
def hiding_secrets() -> Iterator[None]:
    """Libraries quote whole URLs. Such an error gives way to one with neither them nor a cause."""
    try:
        yield
    except Exception as error:
        told = "".join(traceback.format_exception(error))
        if hide_secrets(told) == told:
            raise
        if isinstance(error, OSError) and error.errno is not None:
            words = hide_secrets([error.strerror, error.filename])
            raise OSError(error.errno, *words) from None
        kinds = FileNotFoundError, OSError, ImportError, MemoryError
        kind = next((kind for kind in kinds if isinstance(error, kind)), ValueError)
        plain = kind(hide_secrets(str(error)))
        if kind is type(error):
            vars(plain).update(hide_secrets(vars(error)))
        raise plain from None
