"""The pages of the manual, and the code in them."""

import re
from pathlib import Path

ROOT = Path(__file__).parents[1]
GUIDES = ROOT / "docs" / "guides"


def examples(page, language="python"):
    return re.findall(rf"^```{language}\n(.*?)^```", page.read_text(), re.DOTALL | re.MULTILINE)


def run_python(page, blocks=slice(None)):
    """Returns the names that it has set."""
    names = {"__name__": "__main__"}
    exec(compile("\n".join(examples(page)[blocks]), page.name, "exec"), names)
    return names
