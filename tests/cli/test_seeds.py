"""`train --seeds`, and judging a folder of seeds."""

import json
import re
import shutil

import numpy as np
import pytest
from PIL import Image

from runs import BETTING, assert_same_weights, flags
from torch_cvar import Run, train
from torch_cvar.cli import main

OPTIONS = BETTING | {"final_episodes": 200}


def command(folder, *more):
    return ["train", *flags(OPTIONS), "--run-dir", str(folder), "--threads", "1", *more]


@pytest.fixture(scope="module")
def seeds(tmp_path_factory):
    folder = tmp_path_factory.mktemp("runs") / "three"
    assert main(command(folder, "--seeds", "4", "5", "6")) == 0
    return folder


def test_each_seed_is_the_run_that_it_would_be_alone(seeds, tmp_path):
    assert_same_weights(Run(seeds / "seed-5"), train(seed=5, run_dir=tmp_path, **OPTIONS))
    assert [Run(folder).config["seed"] for folder in sorted(seeds.iterdir())] == [4, 5, 6]


def test_the_command_resumes_adds_seeds_and_extends(seeds, tmp_path, capsys):
    folder = shutil.copytree(seeds, tmp_path / "copy")
    stamp = (folder / "seed-4" / "checkpoint.pt").stat().st_mtime_ns
    assert main(command(folder, "--seeds", "4", "7")) == 0
    assert (folder / "seed-4" / "checkpoint.pt").stat().st_mtime_ns == stamp
    assert "Training seeds 7 in" in capsys.readouterr().out
    assert main(command(folder, "--seeds", "8", "--lr", "0.1")) == 1
    assert "another --lr" in capsys.readouterr().err
    more = ["--resume", "--iterations", "7", "--threads", "1"]
    assert main(["train", "--run-dir", str(folder), *more]) == 0
    assert [Run(each).iterations for each in folder.iterdir()] == [7] * 4


def test_advice_that_several_seeds_share_is_printed_once(seeds, tmp_path, capsys):
    folder = shutil.copytree(seeds, tmp_path / "copy")
    verdicts = {4: ["Four.", "Go on."], 5: ["Five.", "Look."], 6: ["Six.", "Go on."]}
    for seed, verdict in verdicts.items():
        path = folder / f"seed-{seed}" / "summary.json"
        path.write_text(json.dumps(json.loads(path.read_text()) | {"verdict": verdict}))
    assert main(command(folder, "--seeds", "4", "5", "6")) == 0
    assert [line for line in capsys.readouterr().out.splitlines() if line.startswith("Seed")] == [
        "Seed 4: Four.",
        "Seed 5: Five.",
        "Seed 6: Six.",
        "Seeds 4, 6: Go on.",
        "Seed 5: Look.",
    ]


def test_seeds_can_start_from_a_run_and_add_to_its_keywords(tmp_path):
    options = OPTIONS | {"iterations": 0, "env_kwargs": {"win_probability": 0.7}}
    train(run_dir=tmp_path / "source", **options)
    more = "--init-from", str(tmp_path / "source"), "--env-kwargs", '{"max_episode_steps": 3}'
    assert main(command(tmp_path / "new", "--seeds", "1", *more)) == 0
    assert len(Run(tmp_path / "new" / "seed-1").config["env_kwargs"]) == 2


def table_rows(text):
    rows = [re.split(r"\s{2,}", line.strip()) for line in text.splitlines()]
    return {row[0]: row[1:] for row in rows if len(row) == 4}


def assert_shows(cell, value):
    shown = cell.split()[0]
    assert float(shown) == round(value, len(shown.partition(".")[2]))


def test_the_tables_of_seeds_show_the_rule_on_each_seeds_episodes(tmp_path, capsys):
    rule = "--init-from", "random", "--imitation-steps", "300"
    assert main(command(tmp_path / "run", "--seeds", "1", "2", *rule)) == 0
    results, differences = map(
        table_rows, capsys.readouterr().out.split("Difference from your rule")
    )
    summaries = {seed: Run(tmp_path / "run" / f"seed-{seed}").summary for seed in (1, 2)}
    for seed, summary in summaries.items():
        for label, key in (f"seed {seed}", "result"), (f"seed {seed}, your rule", "baseline"):
            assert_shows(results[label][0], summary[key]["mean"])
        *cells, answer = differences[f"seed {seed}"]
        for cell, figure in zip(cells, ("mean", "cvar"), strict=True):
            gain = summary["result"][figure] - summary["baseline"][figure]
            assert gain != 0
            assert_shows(cell, gain)
        assert (answer == "yes") == (summary["comparison"]["verdict"] == "safer")
    spread = np.std([each["result"]["mean"] for each in summaries.values()], ddof=1)
    assert_shows(results["results' std. dev."][0], spread)


@pytest.mark.filterwarnings("ignore::torch_cvar.CVaRWarning")
def test_the_table_of_seeds_shows_no_cvar_of_under_one_episode(tmp_path, capsys):
    assert main(command(tmp_path, "--seeds", "1", "2", "--final-episodes", "3")) == 0
    assert table_rows(capsys.readouterr().out)["seed 1"][1:] == ["too few episodes"] * 2


def test_seeds_that_cannot_start_leave_the_folder_free(tmp_path):
    assert main(command(tmp_path, "--seeds", "1", "2", "--env", "Nowhere-v0")) == 2
    assert not list(tmp_path.iterdir())


def test_evaluate_reports_each_seed_and_their_spread(seeds, capsys, tmp_path):
    assert main(["evaluate", str(seeds), "--json", "--plot", str(tmp_path / "tail.png")]) == 0
    report = json.loads(capsys.readouterr().out)
    cvars = [Run(folder).evaluate(greedy=True).cvar for folder in sorted(seeds.iterdir())]
    assert [report["seeds"][seed]["cvar"] for seed in "456"] == cvars
    assert report["cvar"] == pytest.approx(np.mean(cvars))
    assert report["cvar_std"] == pytest.approx(np.std(cvars, ddof=1))
    assert Image.open(tmp_path / "tail.png").width > 800
    assert main(["evaluate", str(seeds)]) == 0
    text = capsys.readouterr().out
    assert text.index("greedy, average") < text.index("seed 6") < text.index("std. dev.")


def test_compare_says_what_its_verdict_covers(seeds, capsys, tmp_path):
    output = ["--greedy", "--output", str(tmp_path / "both.png")]
    assert main(["compare", str(seeds / "seed-4"), str(seeds / "seed-5"), *output]) == 0
    assert "about these two policies only" in capsys.readouterr().out
    assert main(["compare", "random", str(seeds), *output]) == 0
    text = " ".join(capsys.readouterr().out.split())
    assert "about these seeds only" in text
    assert re.search("in each of these 3 seeds|of 3 seeds: ", text)


def test_a_command_for_one_run_names_a_seed(seeds, capsys):
    assert main(["export", str(seeds)]) == 1
    assert f"Name one, such as {seeds / 'seed-4'}" in capsys.readouterr().err
