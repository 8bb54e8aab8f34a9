"""Pieces of HTML. Text is escaped unless it is `Html`, which only `tag` makes."""

import base64
import io
from collections.abc import Iterable, Sequence
from html import escape

from PIL import Image

_MOST_PIXELS_ACROSS = 2  # Times the shown width: enough for a dense screen.


class Html(str):
    pass


def tag(name: str, /, *children: object, **attributes: object) -> Html:
    """An element. In an attribute's name, `_` stands for `-`, and a last one is dropped."""
    opening = name + "".join(
        f' {key.rstrip("_").replace("_", "-")}="{escape(str(value))}"'
        for key, value in attributes.items()
    )
    if name in ("img", "meta"):
        return Html(f"<{opening}>")
    inner = "".join(c if isinstance(c, Html) else escape(str(c)) for c in children)
    return Html(f"<{opening}>{inner}</{name}>")


def section(title: str, *children: object) -> Html:
    return tag("section", tag("h2", title), *children)


def paragraph(text: str) -> Html:
    return tag("p", text)


def table(rows: Iterable[Sequence[object]], header: Sequence[str] = ()) -> Html:
    head = [tag("tr", *(tag("th", name) for name in header))] if header else []
    body = [tag("tr", *(tag("td", _cell(value)) for value in row)) for row in rows]
    return tag("table", *head, *body)


def _cell(value: object) -> object:
    return f"{value:.6g}" if isinstance(value, float) else value


def image(picture: Image.Image, description: str, width: int) -> Html:
    """`picture` inside the page, with its longer side `width` pixels long."""
    picture = picture.copy()
    picture.thumbnail((_MOST_PIXELS_ACROSS * width,) * 2)
    picture.save(file := io.BytesIO(), "PNG")
    scale = width / max(picture.size)
    return tag(
        "img",
        src=f"data:image/png;base64,{base64.b64encode(file.getvalue()).decode()}",
        alt=description,
        width=max(1, round(scale * picture.width)),
        class_="enlarged" if scale > 1 else "reduced",
    )


def gallery(pictures: Iterable[tuple[str, Image.Image]], width: int) -> Html:
    """Pictures side by side, each with its caption."""
    figures = (
        tag("figure", image(picture, caption, width), tag("figcaption", caption))
        for caption, picture in pictures
    )
    return tag("div", *figures, class_="row")
