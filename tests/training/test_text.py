"""Users' text stays text in TensorBoard and in a CSV file."""

import csv
import html
import io
import re

from hypothesis import example, given, strategies as st
from tensorboard.plugin_util import markdown_to_safe_html

from runs import board
from torch_cvar import Replay
from torch_cvar.runs import Board, Config

NAMES = st.text("ab1_*`[]()<>&|#\\!~-", min_size=1, max_size=12)


def shown(directory, tag):
    (event,) = board(directory).Tensors(f"{tag}/text_summary")
    return markdown_to_safe_html(event.tensor_proto.string_val[0].decode())


@given(NAMES)
@example("_rate_")
def test_tensorboard_shows_a_name_as_it_is(tmp_path_factory, name):
    folder, command = tmp_path_factory.mktemp("run"), f"train 'a  {name}'"
    with Board(folder, Config(), 0) as log:
        log.add_table("table", [{"condition": name, "all": 3_000_003.0}], 0)
        log.add_sentences("verdict", [f"Of {name}:\n  {command}"], 0)
    cells = re.findall("<td>(.*)</td>", shown(folder, "table"))
    assert list(map(html.unescape, cells)) == [name, "3000003"]
    parts = re.fullmatch(
        "(?s)<p>(.*)</p>\n<pre><code>(.*)\n</code></pre>", shown(folder, "verdict")
    )
    assert list(map(html.unescape, parts.groups())) == [f"Of {name}:", command]


def test_a_trace_holds_no_formula():
    steps = [{"reward": -1.0, "=note": "=1+1", "other": 'a,\r"b"'}, {"reward": 2.0, "=note": "@x"}]
    rows = list(csv.reader(io.StringIO(Replay(steps, True).as_csv(), newline="")))
    assert rows == [["reward", "'=note", "other"], ["-1.0", "'=1+1", 'a,\r"b"'], ["2.0", "'@x", ""]]
