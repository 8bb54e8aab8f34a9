"""A reader's message names the keyword in Python, and the flag on the command line."""

import ast
import re
import shlex
import traceback
from pathlib import Path

import pytest
import typer.main

import spring_dist
from spring_dist import NMF, open_matrix
from spring_dist._cli import app
from spring_dist._cli.display import complain
from spring_dist._cli.flags import with_flags

STOPS = [
    (
        "nm,4,5,6\nx,3,1,2\n",
        "header=1 for names, or header=0",
        "--header 1 for names, or --header 0",
    ),
    ("a;b\n1,234;2\n", "decimal='.' or decimal=','", "--decimal . or --decimal ,"),
    (
        "cell,gene name,count\nc1,A,3\nc1,B,1\n",
        "long=['cell', 'gene name', 'count'] to make the matrix, or label_columns=[] to",
        "--long cell 'gene name' count to make the matrix, or --label-columns 0 to",
    ),
    (
        "n,it's,a,b\n" + "".join(f"r{n},{n},{n * n % 5},{n % 3}\n" for n in range(6)),
        """label_columns=['n', "it's"] to leave""",
        f"--label-columns n --label-columns {shlex.quote('it' + chr(39) + 's')} to leave",
    ),
]


@pytest.mark.parametrize(("content", "keywords", "flags"), STOPS)
def test_each_interface_names_its_own_option(tmp_path, capsys, content, keywords, flags):
    (path := tmp_path / "key=1" / "a.csv").parent.mkdir()
    path.write_text(content)
    for read in (open_matrix, NMF(1).fit):
        with pytest.raises(ValueError, match=re.escape(keywords)) as caught:
            read(path)
        assert caught.type is ValueError and " --" not in str(caught.value)
        assert "Refusal:" not in "".join(traceback.format_exception(caught.value))
    with pytest.raises(ValueError) as caught:
        open_matrix(path)
    complain(caught.value, with_traceback=False)
    printed = capsys.readouterr().err
    assert flags in printed and str(path) in printed and printed.count("=") == 1


def test_what_a_message_quotes_is_left_alone():
    text = "key=3/a.csv: line 1 ('a, header=1 b') isn't data. See header=, or transpose=False."
    assert with_flags(text) == text.replace("header=,", "--header,").replace(
        "transpose=False", "--no-transpose"
    )


def test_no_reader_spells_a_flag_and_each_keyword_has_one():
    nmf = typer.main.get_command(app).commands["nmf"]
    flags = {name for option in nmf.params for name in option.opts + option.secondary_opts}
    for path in (Path(spring_dist.__file__).parent / "_io").rglob("*.py"):
        for node in ast.walk(ast.parse(path.read_text("utf-8"))):
            if isinstance(node, ast.Constant) and isinstance(text := node.value, str):
                own = set(re.findall(r"--[a-z-]+", text))
                assert not own & flags, f"{path.name}: {text}"
                assert set(re.findall(r"--[a-z-]+", with_flags(text))) - own <= flags
