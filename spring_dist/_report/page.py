"""The page around a command's or a model's own sections: what every run has to tell."""

import math
import shlex
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from .charts import Chart
from .markup import Html, paragraph, section, table, tag

_MOST_FITS = 40
# The page may load and run nothing, whatever is in it.
_POLICY = "default-src 'none'; img-src data:; style-src 'unsafe-inline'"
_STYLE = Html("""
body { font: 15px/1.45 system-ui, sans-serif; color: #1c2127; background: #fff;
  max-width: 1120px; margin: 2em auto; padding: 0 1em; overflow-wrap: anywhere }
h1 { font-size: 1.6em }
h2 { font-size: 1.2em; margin-top: 1.8em; border-bottom: 1px solid #dde1e6 }
h3 { font-size: 1em; margin: 0 0 .4em }
p { margin: .4em 0 }
table { border-collapse: collapse; font-variant-numeric: tabular-nums; margin: .6em 0 }
th, td { text-align: left; padding: .1em 1.6em .1em 0 }
pre { background: #f3f5f7; padding: .8em; white-space: pre-wrap }
figure { margin: 0 }
figcaption { width: 0; min-width: 100% }
figcaption, small { color: #59626d; font-size: .85em; font-weight: normal }
img { display: block; max-width: 100%; outline: 1px solid #dde1e6 }
.detail { margin: 0 0 0 1.5em; color: #59626d }
.enlarged { image-rendering: pixelated }
.row { display: flex; flex-wrap: wrap; gap: 12px; margin: .8em 0 }
.card { width: 186px; padding: 12px; border: 1px solid #dde1e6; border-radius: 6px }
.card ol { list-style: none; margin: 0 0 .4em; padding: 0 }
.card li { margin: 1px 0; padding: 0 4px; unicode-bidi: plaintext;
  background: linear-gradient(to right, var(--bar, #cfe2f6) var(--size), #0000 0) }
.card li.negative { --bar: #f7d6c3 }
.chart { width: 480px; max-width: 100%; font-size: 12px }
.profile { display: block; margin: .4em 0 }
.use { overflow: auto; max-height: 36em; overflow-wrap: normal; white-space: nowrap }
.use th, .use td { padding: .15em .5em; text-align: right; unicode-bidi: plaintext }
.use th:first-child { text-align: left; position: sticky; left: 0; background: #fff }
.use tr:first-child th { position: sticky; top: 0; z-index: 1; background: #fff }
.use tr + tr th { font-weight: normal }
.use td { background: rgb(110 168 226 / var(--shade, 0)) }
.warning { background: #fff4d6; border-left: 4px solid #d99a00; padding: .5em .8em }
""")


def page(title: str, record: dict[str, Any], sections: Sequence[str]) -> str:
    """`record` is what result.json holds, or as much of that as a model knows."""
    head = tag(
        "head",
        tag("meta", charset="utf-8"),
        tag("meta", http_equiv="Content-Security-Policy", content=_POLICY),
        tag("meta", name="viewport", content="width=device-width, initial-scale=1"),
        tag("title", title),
        tag("style", _STYLE),
    )
    body = tag(
        "body",
        tag("h1", title),
        *(
            tag("p", text, class_="detail" if text[:1] == " " else "news")
            for text in record["notes"]
        ),
        *(tag("p", f"Warning: {text}", class_="warning") for text in record["warnings"]),
        *sections,
        *_how_it_ran(record),
    )
    return f"<!DOCTYPE html>\n{tag('html', head, body, lang='en')}\n"


def convergence(history: Sequence[dict[str, Any]], against: str) -> Chart:
    objectives = [entry["objective"] for entry in history]
    name = f"objective at {history[0]['fit']}" if "fit" in history[0] else "objective"
    return Chart(against, [entry[against] for entry in history], {name: objectives})


def by_phase(record: dict[str, Any], against: str = "seconds") -> Chart:
    """The objective from the first round to the last, in one curve with a colour for each phase."""
    # A sketch is fitted under squared error, whatever the loss.
    is_squared = record.get("settings", {}).get("beta_loss", 2) in (2, "frobenius")
    names, places, values, rounds = list[str](), list[float](), list[float](), 0
    for phase in record["phases"]:
        own, before, rounds = phase["objectives"], rounds, rounds + phase["rounds"]
        if is_squared or phase["name"] != "sketch":
            evenly = np.linspace(before, rounds, len(own) + 1)[1:].round().tolist()
            places += phase["times"] if against == "seconds" else evenly
            names, values = names + [phase["name"]] * len(own), values + own
    series = {  # Each phase begins where the last one ended.
        name: [value if name in names[at : at + 2] else math.nan for at, value in enumerate(values)]
        for name in dict.fromkeys(names)
    }
    return Chart(f"objective against {against}", places, series)


def _fits(history: Sequence[dict[str, Any]]) -> list[list[dict[str, Any]]]:
    """`history`, cut wherever the epochs begin again."""
    fits: list[list[dict[str, Any]]] = []
    for entry in history:
        if not fits or entry["epoch"] <= fits[-1][-1]["epoch"]:
            fits.append([])
        fits[-1].append(entry)
    return fits


def _how_it_ran(record: dict[str, Any]) -> Iterator[Html]:
    if (phases := record.get("phases")) and record["history"]:
        figures = (
            (p["name"], p["rounds"], f"{p['rows']:,}", f"{p['seconds']:.2f}") for p in phases
        )
        charts = [by_phase(record).svg(), convergence(record["history"], "epoch").svg()]
        yield section(
            "Convergence",
            tag("div", *charts[: 1 + (len(record["history"]) > 2)], class_="row"),
            paragraph("On a sketch and on mini-batches, the objective is an estimate."),
            table(figures, ["Phase", "Rounds", "Rows visited", "Seconds"]),
        )
    elif fits := _fits(record.get("history", [])):
        axes = ["epoch", "seconds"] if len(fits) == 1 else ["epoch"]
        charts = [convergence(fit, axis).svg() for fit in fits[:_MOST_FITS] for axis in axes]
        yield section("Convergence", tag("div", *charts, class_="row"))
    if workers := record.get("workers"):
        rows = ((w["name"], f"{w['rows']:,}", f"{w['seconds']:.2f}") for w in workers)
        yield section("Workers", table(rows, ["Worker", "Rows", "Seconds at work"]))
    settings = table(pair for pair in record.get("settings", {}).items() if pair[1] is not None)
    if "arguments" not in record:
        yield section("Settings", settings)
        return
    yield section(
        "To repeat this run",
        tag("pre", shlex.join(["spring-dist", *record["arguments"]])),
        paragraph(
            f"Run it in {record['directory']}, with another --out or with --overwrite. "
            f"It took {record['seconds']:.1f} s with version {record['version']}."
        ),
        settings,
    )
