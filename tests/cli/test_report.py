"""report.html, as a browser's parser would see it."""

import base64
import io
import re
import sys
from html.parser import HTMLParser

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from PIL import Image

from spring_dist import _report as report
from spring_dist._cli import main
from spring_dist._fitting.use import Use
from spring_dist._report.charts import profile
from spring_dist._report.components import as_cards, as_pictures
from spring_dist._report.groups import use_table
from spring_dist._report.ranking import specificity


class Page(HTMLParser):
    def __init__(self, html):
        super().__init__()
        self.elements, self.lists, self._open = [], [], None
        self.feed(html)

    def handle_starttag(self, name, attributes):
        self._open = {"tag": name, "content": ""} | dict(attributes)
        self.elements.append(self._open)
        if name == "ol":
            self.lists.append([])
        if name == "li":
            self.lists[-1].append(self._open)

    def handle_endtag(self, name):
        self._open = None

    def handle_data(self, text):
        if self._open is not None:
            self._open["content"] += text

    def all(self, name):
        return [element for element in self.elements if element["tag"] == name]

    def topics(self):
        return [[item["content"] for item in items] for items in self.lists]

    def pictures(self):
        files = (base64.b64decode(image["src"].partition(",")[2]) for image in self.all("img"))
        return [np.asarray(Image.open(io.BytesIO(file))) for file in files]


def points_of(polyline):
    return np.array([pair.split(",") for pair in polyline["points"].split()], float).reshape(-1, 2)


@pytest.fixture
def report_of(tmp_path, monkeypatch):
    def run(*arguments):
        monkeypatch.setattr(sys, "argv", ["", *map(str, arguments), "--out", str(tmp_path / "o")])
        with pytest.raises(SystemExit, match=r"^0$"):
            main()
        return Page((tmp_path / "o" / "report.html").read_text("utf-8"))

    return run


PIECES = ["<script>", "</li>", "<img src=x>", '"', "'", "&amp;", "&", "<!--", " onload=", "é", "a"]


@given(st.lists(st.sampled_from(PIECES), min_size=1, max_size=5).map("".join))
def test_text_stays_text_wherever_it_stands(text):
    def page(text):
        record = {"command": "nmf", "arguments": [text], "notes": [text], "warnings": [text]}
        record |= {"directory": text, "seconds": 1, "version": "1", "settings": {text: text}}
        record["workers"] = [{"name": text, "rows": 1, "seconds": 1}]
        record["history"] = [{"epoch": 1, "seconds": 1, "objective": 1, "fit": text}]
        cards = as_cards(np.ones((1, 1)), [text], [text], is_sparse=True)
        use = use_table(Use(text, [text], np.ones(1, int), np.ones((1, 1))))
        pictures = report.gallery([(text, Image.new("L", (1, 1)))], 9)
        return Page(report.page(text, record, [cards, pictures, use, text]))

    hostile, harmless = page(text), page("a")
    assert [(e["tag"], *e) for e in hostile.elements] == [(e["tag"], *e) for e in harmless.elements]
    assert hostile.topics() == [[text]]
    assert hostile.all("img")[0]["alt"] == text


def test_a_report_is_complete_and_self_contained(report_of, planted, tmp_path):
    np.save(tmp_path / "a b.npy", planted())
    page = report_of("nmf", tmp_path / "a b.npy", "--rank", 4, "--image-shape", "5x6")
    headings = [heading["content"] for heading in page.all("h2")]
    assert headings == ["Components", "Convergence", "Workers", "To repeat this run"]
    assert f"nmf '{tmp_path}/a b.npy' --rank 4" in page.all("pre")[0]["content"]
    assert not page.all("script")
    assert all("href" not in e and e.get("src", "data:").startswith("data:") for e in page.elements)
    components = np.load(tmp_path / "o" / "components.npy")
    for picture, component in zip(page.pictures(), components, strict=True):
        np.testing.assert_allclose(
            picture, 255 * component.reshape(5, 6) / component.max(), atol=0.51
        )


def test_where_samples_are_pixels_the_codes_are_drawn(report_of, planted, tmp_path):
    np.save(tmp_path / "cube.npy", planted())
    page = report_of("nmf", tmp_path / "cube.npy", "--rank", 4, "--image-shape", "16x25")
    for picture, codes in zip(page.pictures(), np.load(tmp_path / "o/codes.npy").T, strict=True):
        np.testing.assert_allclose(picture, 255 * codes.reshape(16, 25) / codes.max(), atol=0.51)
    assert sum(svg["class"] == "profile" for svg in page.all("svg")) == 4


def test_signs_and_empty_components_are_shown():
    components = np.array([[-2.0, 0, 1, 0], [0, 0, 0, 0]])
    signed, empty = Page(as_pictures(components, (2, 2), ["", ""])).pictures()
    assert signed[0, 0, 0] > signed[0, 0, 2]
    assert signed[1, 0, 0] < signed[1, 0, 2]
    assert (signed[:, 1] == 255).all()
    assert not empty.any()
    assert Page(as_cards(components, list("abcd"), ["", ""], False)).topics() == [["a (−)", "c"]]


def test_what_is_specific_comes_before_what_is_common_or_rare():
    components = np.array([[50, 10, 0.1, 0], [50, 0, 0, 10]])
    names = ["the", "goal", "nutmeg", "vote"]
    topics = Page(as_cards(components, names, ["", ""], True)).topics()
    assert topics == [["goal", "nutmeg", "the"], ["vote", "the"]]
    np.testing.assert_allclose(specificity(components * [[1], [1e6]]), specificity(components))


@given(st.lists(st.floats(-1e150, 1e150) | st.none(), min_size=1, max_size=20))
def test_any_curve_stays_inside_its_chart_and_in_order(values):
    page = Page(report.Chart("epoch", range(len(values)), {"objective": values}).svg())
    points, known = points_of(page.all("polyline")[-1]), [v for v in values if v is not None]
    assert len(points) == len(known)
    assert ((points > 0) & (points < [480, 280])).all()
    assert (np.diff(points[np.argsort(known), 1]) <= 0).all()


@pytest.mark.parametrize("values", [[7.0, 3, 2], [1e9 + 5e3, 1e9 + 1e3, 1e9], [1e3, 1, 1e-4]])
def test_a_curve_can_be_read_off_its_axis(values):
    page = Page(report.Chart("epoch", [1, 2, 3], {"objective": values}).svg())
    *grid, curve = map(points_of, page.all("polyline"))
    ticks = [float(text["content"]) for text in page.all("text") if text["text-anchor"] == "end"]
    scale = np.log if values[0] > 100 * values[-1] else np.asarray
    heights = np.interp(scale(values), scale(ticks), [line[0, 1] for line in grid])
    np.testing.assert_allclose(curve[:, 1], heights, atol=0.2)


def test_a_narrow_peak_survives_a_small_curve():
    values = np.zeros(50_000)
    values[12_345] = 1
    points = points_of(Page(profile(values)).all("polyline")[-1])
    assert len(points) < 1000
    assert points[points[:, 1].argmin(), 0] == pytest.approx(200 * 12_345 / 50_000, abs=2)


@pytest.mark.parametrize(
    ("arguments", "groups"),
    [
        (
            "bbc/bbc.mtx.gz --transpose --column-names bbc/bbc.terms --rank 5",
            ["labour elect blair", "mobil phone technolog", "bank price economi", "award best"],
        ),
        ("classic3.npz --rank 6", ["boundary layer", "retrieval systems", "patients"]),
        ("pbmc3k.npz --rank 10", ["NKG7 GNLY GZMB", "S100A8 S100A9 LYZ", "CD74 HLA-DRA"]),
    ],
)
def test_real_data_gives_readable_topics(report_of, data_file, arguments, groups):
    words = [data_file(w) if re.search(r"\.[a-z]", w) else w for w in arguments.split()]
    topics = report_of("nmf", *words, "--n-shards", 1).topics()
    for group in groups:
        assert any(set(group.split()) <= set(topic) for topic in topics), (group, topics)
