"""Options as people give them: short numbers, files of options, and paths of environments."""

import codecs
import re
import sys
import tomllib
from dataclasses import asdict
from pathlib import Path

import gymnasium as gym
import pytest
from hypothesis import given, settings, strategies as st

from runs import flags
from torch_cvar import Run
from torch_cvar.cli import main
from torch_cvar.cli._option_files import as_toml
from torch_cvar.cli._train import given_options
from torch_cvar.runs import same_environment
from torch_cvar.runs.training import given_again, new_config

SMALL = flags({"episodes": 20, "iterations": 1, "eval_episodes": 20, "final_episodes": 20})
SMALL += ["--alpha", "50%"]
SHOP = """
import gymnasium as gym

class Shop(gym.Env):
    observation_space = action_space = gym.spaces.Discrete(2)

    def __init__(self, pay=PAY):
        self.pay = pay

    def reset(self, *, seed=None, options=None):
        return 0, {}

    def step(self, action):
        return 0, self.pay, True, False, {}
"""


@pytest.fixture(autouse=True)
def _in_a_new_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "path", [*sys.path])
    monkeypatch.delitem(sys.modules, "shop", raising=False)
    yield
    sys.modules.pop("shop", None)


def write_shop(path, pay=1, more=""):
    (path := Path(path)).parent.mkdir(parents=True, exist_ok=True)
    path.write_text(SHOP.replace("PAY", str(pay)) + more)


def error_of(words, capsys):
    assert main(words) in (1, 2)
    (line,) = capsys.readouterr().err.splitlines()
    return line


@pytest.mark.parametrize(
    ("words", "options"),
    [
        ("--max-env-steps 1e6", {"max_env_steps": 10**6}),
        ("--max-env-steps=500k", {"max_env_steps": 500_000}),
        ("--max_env_steps 1.1M", {"max_env_steps": 1_100_000}),
        ("--episodes 20,000 --hidden 1k 8", {"episodes": 20_000, "hidden": (1000, 8)}),
        ("--seed 9007199254740993", {"seed": 2**53 + 1}),
        ("--alpha 7%", {"alpha": 0.07}),
        ("--bound -1e3 --resume", {"bound": -1000, "resume": True}),
    ],
)
def test_numbers_are_read_as_people_write_them(words, options):
    assert given_options(words.split()) == options


@settings(max_examples=15)
@given(st.integers(0, 10**9))
def test_a_count_in_thousands_is_exact(count):
    text = f"{count // 1000}.{count % 1000:03}k"
    assert given_options(["--iterations", text]) == {"iterations": count}


@pytest.mark.parametrize(
    ("words", "message"),
    [
        ("train --max-env-steps 1.5", "--max-env-steps: must be a whole number"),
        ("train --episodes 1,5", "--episodes: must be a whole number"),
        ("train --episodes 1e999999999", "--episodes: must be a whole number"),
        ("train --episodes nan", "--episodes: must be a whole number"),
        ("train --seeds 1,2", "--seeds: must be a whole number"),
        ("train --lr much", "--lr: must be a number"),
        ("train --alpha", "--alpha"),
        ("train --max-env-step 5", "--max-env-steps"),
        ("train --objective best", "'best'"),
        ("train --env-kwargs [1]", "--env-kwargs: must be a JSON object"),
        ("train betting", "betting"),
        ("train --seeds 1 1", "different seeds"),
        ("train --seeds 1 2 --seed 3", "not both"),
        ("sweep --seeds 1 2", "a sweep trains one seed"),
        ("evaluate", "A run, a folder of seeds"),
        ("export a extra", "extra"),
    ],
)
def test_a_bad_flag_is_named(words, message, capsys):
    assert main(words.split()) == 2
    assert message in capsys.readouterr().err


@pytest.mark.parametrize(
    ("words", "steps", "algorithm"),
    [
        ("", "500000", "capped-ppo"),
        ("--env hedging", "5000000", "capped-ppo"),
        ("--env=CVaR/Betting-v0", "1000000", "capped-ppo"),
        ("--env tetris", "None", "gcvar"),
        ("--env absent.py --alpha much", "500000", "capped-ppo"),
    ],
)
def test_help_shows_the_named_environments_defaults(words, steps, algorithm, capsys):
    with pytest.raises(SystemExit):
        main(["train", "--help", *words.split()])
    text = " ".join(capsys.readouterr().out.replace("│", " ").split())
    assert re.search(r"--max-env-steps .*?\(default: (\w+)\)", text)[1] == steps
    assert re.search(r"--algorithm .*?\(default: ([\w-]+)\)", text)[1] == algorithm


FILE = """# Café
env = "betting"
alpha = "5%"
max_env_steps = 1e6
hidden = [8, 8]
run_dir = 'runs\\new'
[env_kwargs]
win_probability = 0.7
"""


@pytest.mark.parametrize(
    "data",
    [
        FILE.encode(),
        codecs.BOM_UTF8 + FILE.replace("\n", "\r\n").encode(),
    ],
    ids=["plain", "notepad"],
)
def test_a_file_of_options_is_read_however_it_was_saved(data):
    Path("o.toml").write_bytes(data)
    assert given_options(["--config", "o.toml"]) == {
        "env": "betting",
        "alpha": 0.05,
        "max_env_steps": 10**6,
        "hidden": (8, 8),
        "run_dir": Path("runs\\new"),
        "env_kwargs": {"win_probability": 0.7},
    }


def test_flags_replace_a_files_options_and_their_alternatives():
    Path("o.toml").write_text("alpha = 0.3\nmax_env_steps = 9\nseeds = [1, 2]\nfinal_steps = 9")
    words = ["--alpha", "0.1", "--config", "o.toml", "--iterations", "2", "--seed", "5"]
    wanted = {"alpha": 0.1, "iterations": 2, "seed": 5, "final_episodes": 7}
    assert given_options([*words, "--final-episodes", "7"]) == wanted


@pytest.mark.parametrize(
    ("data", "message"),
    [
        (b"max-env-steps = 5", "no option 'max-env-steps'. Try 'max_env_steps'"),
        (b"alpha = 5%", "not valid TOML"),
        (b'run_dir = "runs\\new"', "single quotes"),
        (b'run_dir = "C:\\Users"', "single quotes"),
        (b"run_dir = 'caf\xe9'", "not in UTF-8"),
        (b'resume = "false"', "resume must be true or false"),
        (b"episodes = true", "episodes must be a whole number"),
        (b"env = 3", "env must be text"),
        (b" \n", "has no options"),
    ],
)
def test_a_bad_file_gets_one_line_that_names_it(data, message, capsys):
    Path("o.toml").write_bytes(data)
    line = error_of(["train", "--config", "o.toml"], capsys)
    assert message in line
    assert "o.toml" in line


@given(
    st.sampled_from(["tetris", "betting", "CartPole-v1"]),
    st.sampled_from([{}, {"objective": "wang"}, {"objective": "constrained", "bound": -2.5}]),
    st.sampled_from([{}, {"policy": "mlp"}, {"algorithm": "gcvar", "warm_start": 3}]),
    st.sampled_from([{}, {"iterations": 7}, {"max_env_steps": 9000, "final_episodes": 50}]),
    st.sampled_from([{}, {"importance_sampling": True}]),
    st.sampled_from([{}, {"conditions": "a=Normal(0, 2)"}, {"env_kwargs": {"a": None, "b": "é"}}]),
)
def test_printed_options_give_the_same_run(env, objective, policy, length, sampling, more):
    config = new_config({"env": env} | objective | policy | length | sampling | more)
    Path("o.toml").write_text(as_toml(given_again(config)), "utf-8")
    assert asdict(new_config(given_options(["--config", "o.toml"]))) == asdict(config)


def test_a_run_prints_its_options(capsys):
    assert main(["train", "--env", "betting", "--run-dir", "run", *SMALL]) == 0
    capsys.readouterr()
    assert main(["options", "run"]) == 0
    printed = tomllib.loads(capsys.readouterr().out)
    assert (printed["env"], printed["alpha"], printed["lr"]) == ("betting", 0.5, 0.004)


@pytest.mark.parametrize("name", ["my envs/shop.py:Shop", "my envs/shop.py"])
def test_a_run_finds_its_file_from_another_folder_and_after_a_move(name, monkeypatch, tmp_path):
    write_shop("old/my envs/shop.py")
    monkeypatch.chdir("old")
    assert main(["train", "--env", name, "--env-kwargs", '{"pay": 7}', *SMALL]) == 0
    monkeypatch.chdir(tmp_path)
    del sys.modules["shop"]
    assert Run("old/runs/shop-Shop-cvar").evaluate().mean == 7
    monkeypatch.chdir(Path("old").rename("new"))
    del sys.modules["shop"]
    assert Run("runs/shop-Shop-cvar").evaluate().mean == 7
    assert Run("runs/shop-Shop-cvar").evaluate(env="my envs/shop.py").mean == 7


def test_files_of_one_name_stay_apart_from_each_other_and_from_modules():
    for pay, path in enumerate(["a/shop.py", "b/shop.py", "c/random.py"]):
        write_shop(path, pay)
        assert main(["train", "--env", path, "--run-dir", f"run{pay}", *SMALL]) == 0
        assert Run(f"run{pay}").evaluate().mean == pay
    assert hasattr(sys.modules["random"], "shuffle")


def test_a_bare_file_gives_its_one_environment_or_lists_them(capsys):
    write_shop("one/shop.py", more="gym.register('Only-v0', Shop, max_episode_steps=3)")
    assert new_config({"env": "one/shop.py"}).env.endswith("shop.py:Only-v0")
    del gym.registry["Only-v0"]
    write_shop("two.py", more="class Mall(Shop): ...\nclass Log(gym.Wrapper): ...")
    listed = error_of(["train", "--env", "two.py"], capsys)
    assert listed.endswith("Choose from two.py:Shop, two.py:Mall")
    Path("none.py").write_text("from gymnasium import Env")
    assert "defines no gymnasium.Env" in error_of(["train", "--env", "none.py"], capsys)
    assert "there is no file" in error_of(["train", "--env", "no/shop.py:Shop"], capsys)
    assert "name is empty" in error_of(["train", "--env", ""], capsys)
    assert "has no Stall" in error_of(["train", "--env", "./two.py:Stall"], capsys)


@pytest.mark.parametrize("name", ["/gone/run/trap.py:Shop", "run/trap.py", "os:run.trap:Shop"])
def test_a_run_never_imports_a_file_in_its_own_folder(name, capsys):
    assert main(["train", "--env", "betting", "--run-dir", "run", *SMALL]) == 0
    Path("run/trap.py").write_text("open('sprung', 'w')")
    config = Path("run/config.json")
    config.write_text(config.read_text().replace('"betting"', f'"{name}"'))
    capsys.readouterr()
    for words in "compare run", "train --init-from run", "train --resume --run-dir run":
        assert "the run names" in error_of(words.split(), capsys)
    assert not Path("sprung").exists()


@pytest.mark.parametrize(
    ("first", "second", "same"),
    [
        ("shop:Shop", "./shop.py", True),
        ("/gone/shop.py:Shop", "shop.py:Shop", True),
        ("CVaR/Betting-v0", "betting", True),
        ("shop:Shop", "shop:Mall", False),
        ("one.envs:Shop", "other.envs:Shop", False),
        ("Shop", "shop:Shop", False),
    ],
)
def test_which_names_are_of_one_environment(first, second, same):
    assert same_environment(first, second) == same_environment(second, first) == same


@pytest.mark.parametrize("encoding", ["utf-16", "cp1252"])
def test_a_file_in_another_encoding_is_refused_by_name(encoding, capsys):
    Path("o.toml").write_bytes(FILE.encode(encoding))
    assert "o.toml is not in UTF-8" in error_of(["train", "--config", "o.toml"], capsys)
