"""Training under limits on costs."""

import json
from functools import partial

import numpy as np
import pytest
import torch
from gymnasium.vector import AutoresetMode, SyncVectorEnv

from processes import run_ranks
from runs import ROOT, assert_same_weights, board, flags
from torch_cvar import Agent, CVaRVectorWrapper, Run, RunError, compare, evaluate_policy, train
from torch_cvar._errors import EnvError, OptionError
from torch_cvar.cli import main
from toy_costs import DEFAULT, LOANS, Lender, Oven, lend, plain_episodes, refuse, upper_cvar
from toy_markets import DAYS, Exposed, Market

pytestmark = pytest.mark.filterwarnings("ignore::torch_cvar.CVaRWarning")
OPTIONS = {"alpha": 0.1, "limits": {"losses": 1.2}, "max_env_steps": 20_000, "quiet": True}
TINY = OPTIONS | {"env": "toy_costs:Lender", "alpha": 0.5, "max_env_steps": 10_000}
# Of lending until the first loss. A policy that cannot see its losses gets about 2.
UNTIL_A_LOSS = (1 - (1 - DEFAULT) ** LOANS) / DEFAULT


class Stormy(Lender):
    """In a storm, every loan is lost."""

    def reset(self, *, seed=None, options=None):
        self.storm = options["storm"]
        return super().reset(seed=seed)

    def is_lost(self):
        return bool(self.storm)


@pytest.fixture(scope="module")
def run(tmp_path_factory):
    return train("toy_costs:Lender", run_dir=tmp_path_factory.mktemp("limited"), **OPTIONS)


def test_it_learns_to_stop_at_the_first_loss_and_a_plain_loop_agrees(run):
    resets = [{"seed": seed} for seed in range(300)]
    returns, losses = plain_episodes(Lender(), Agent(run.load_policy(), Lender()), resets).T
    assert upper_cvar(losses, 0.1) <= 1.2
    assert returns.mean() > 0.9 * UNTIL_A_LOSS
    result = run.summary["result"]
    assert result["mean"] == pytest.approx(returns.mean(), rel=0.1)
    assert (run.config["objective"], result["costs"]["losses"]["verdict"]) == ("mean", "met")
    assert run.summary["verdict"][0].startswith(
        "The limit of 1.2 on the CVaR of losses at 10% is met"
    )


@pytest.mark.parametrize(("unit", "refund"), [(1e-6, 0), (1e6, 0), (1, 5), (1, -5)])
def test_the_costs_scale_and_level_do_not_matter(tmp_path, unit, refund):
    limits = {"losses": 1.2 * unit - LOANS * refund}
    found = train(partial(Lender, unit, refund), run_dir=tmp_path, **OPTIONS | {"limits": limits})
    assert found.summary["result"]["mean"] > 0.75 * UNTIL_A_LOSS
    assert found.summary["result"]["costs"]["losses"]["cvar"] <= limits["losses"]


def test_a_limit_of_zero_is_met_and_a_slack_one_costs_nothing(tmp_path):
    for limit, mean in (0, 0), (1e6, LOANS):
        options = TINY | {"limits": {"losses": limit}}
        result = train(run_dir=tmp_path / str(limit), **options).summary["result"]
        assert (result["mean"], result["costs"]["losses"]["verdict"]) == (mean, "met")


def test_a_limit_out_of_reach_comes_first_with_the_safest_policy(tmp_path):
    options = OPTIONS | {
        "env": Lender,
        "env_kwargs": {"refund": -1},
        "limits": {"losses": LOANS - 1},
    }
    summary = train(run_dir=tmp_path, **options).summary
    assert summary["verdict"][0].startswith("No policy met the limit")
    assert f"of {LOANS}, against a limit of {LOANS - 1}" in summary["verdict"][0]
    assert summary["result"]["mean"] < 0.1


def test_a_peak_that_is_reported_at_the_end_is_traced_to_its_cause(tmp_path):
    options = OPTIONS | {"limits": {"peak": 1.2}, "max_env_steps": 40_000}
    run = train(Oven, run_dir=tmp_path, **options)
    assert run.history["update/lambda/peak"][-1, 1] > 0.9
    assert run.summary["result"]["mean"] > 5
    assert run.summary["result"]["costs"]["peak"]["cvar"] < 1.22


def test_the_cvar_objective_works_under_a_limit(tmp_path):
    options = OPTIONS | {"objective": "cvar", "limits": {"loans": (4.5, 1.0)}}
    result = train(Lender, run_dir=tmp_path, **options).summary["result"]
    assert result["cvar"] >= 3
    assert result["costs"]["loans"]["mean"] <= 4.5


@pytest.mark.parametrize("suffix", [".onnx", ".pt2"])
def test_an_exported_file_reads_the_costs_so_far(run, tmp_path, suffix):
    path = tmp_path / f"policy{suffix}"
    assert run.export(path)["costs_so_far"].shape[1:] == (1,)
    exported = evaluate_policy(path, Lender, 0.1, 100, costs=["loans"])
    assert exported.returns.equal(run.evaluate(100).returns)
    assert (exported.costs["losses"].values.max(), exported.costs["losses"].limit) == (1, 1.2)


def test_a_new_figure_for_a_limit_keeps_its_alpha(run, tmp_path):
    cost = run.evaluate(200, alpha=0.5, limits={"losses": 0.9}).costs["losses"]
    assert (cost.limit, cost.alpha) == (0.9, 0.1)
    options = {"iterations": 0, "final_episodes": 50, "alpha": 0.5, "quiet": True}
    later = train(init_from=run, limits={"losses": 2}, run_dir=tmp_path, **options)
    assert later.config["limits"] == {"losses": [2, 0.1]}
    found = compare(refuse, run.load_policy(), Lender, 0.5, 200)
    assert (found.baseline.costs["losses"].alpha, found.costs["losses"].verdict) == (0.1, "riskier")


def test_an_agent_refuses_an_info_without_its_cost(run):
    (agent := Agent(run.load_policy(), Lender())).start(np.zeros(1), {})
    with pytest.raises(EnvError, match="lacks it"):
        agent.step(np.zeros(1), 1, {})


def test_the_commands_and_tensorboard_show_the_cost_and_its_limit(run, tmp_path, capsys):
    def output(*words):
        assert main([*map(str, words)]) == 0
        return " ".join(capsys.readouterr().out.split())

    shown = output("compare", "toy_costs:lend", run.directory, "--output", tmp_path / "a.svg")
    assert "limit of 1.2" in shown
    assert "not met" in shown
    assert "Its cost losses is 1" in output("watch", run.directory, "--output", tmp_path / "b.svg")
    assert "by loans" in output(
        "evaluate", run.directory, "--worst", 1, "--cost", "loans", "--plot", tmp_path / "c.svg"
    )
    assert output("evaluate", run.directory, "--last").count("last, greedy") == 2
    assert "last policy" in output(
        "compare", run.directory, "--last", "--output", tmp_path / "d.svg"
    )
    assert all("the limit, 1.2" in (tmp_path / f"{name}.svg").read_text() for name in "abc")
    # The limit keeps its own tail.
    report = json.loads(output("evaluate", run.directory, "--alpha", 0.5, "--json"))
    assert (report["alpha"], report["costs"]["losses"]["alpha"]) == (0.5, 0.1)
    tag = "Greedy play/CVaR of losses at 10%"
    curve, line = (
        board(run.directory / x).Tensors(tag)[-1].tensor_proto.float_val[0] for x in ("", "limit")
    )
    assert (curve, line) == pytest.approx((run.history["greedy/cost/losses"][-1, 1].item(), 1.2))
    assert (run.directory / "limits.png").exists()
    assert len(run.summary["trade_off"]) == 5


@pytest.mark.parametrize("vectorization", ["sync", "async"])
def test_a_resume_and_a_file_of_options_give_the_same_run(tmp_path, capsys, vectorization):
    options = TINY | {
        "choice_steps": 1000,
        "limits": {"losses": 1.2, "loans": (5, 1.0)},
        "max_env_steps": 1600,
    }
    options |= {"vectorization": vectorization, "num_envs": 3}
    train(run_dir=tmp_path / "a", callback=lambda figures: figures["iteration"] == 2, **options)
    resumed = train(run_dir=tmp_path / "a", resume=True, quiet=True, limits=options["limits"])
    assert main(["options", str(tmp_path / "a")]) == 0
    (tmp_path / "a.toml").write_text(capsys.readouterr().out)
    assert main(["train", *flags({"config": tmp_path / "a.toml", "run_dir": tmp_path / "b"})]) == 0
    assert_same_weights(resumed, Run(tmp_path / "b"))
    assert resumed.summary["result"] == Run(tmp_path / "b").summary["result"]


def test_a_cost_without_a_limit_leaves_the_policy_as_it_was(tmp_path):
    plain = train(run_dir=tmp_path / "a", **TINY | {"limits": None})
    watched = train(run_dir=tmp_path / "b", costs=["losses"], **TINY | {"limits": None})
    assert_same_weights(plain, watched)
    assert watched.summary["result"]["costs"]["losses"]["verdict"] is None


def test_a_rule_that_breaks_the_limit_is_not_kept_and_one_that_is_best_is(tmp_path):
    options = TINY | {"imitation_steps": 500, "alpha": 0.1, "max_env_steps": 20_000}
    bold = train(run_dir=tmp_path / "a", init_from=lend, **options).summary
    assert bold["result"]["costs"]["losses"]["cvar"] <= 1.2
    assert "which breaks it" in bold["verdict"][0]
    kept = train(
        run_dir=tmp_path / "b", init_from=lend, lr=0.5, **options | {"limits": {"losses": 5}}
    )
    assert (kept.summary["result"]["iteration"], kept.summary["result"]["mean"]) == (0, LOANS)


def test_a_run_can_start_from_one_with_fewer_limits(run, tmp_path):
    options = {"iterations": 0, "final_episodes": 50, "quiet": True}
    more = train(init_from=run, limits={"loans": 9}, run_dir=tmp_path / "a", **options)
    assert more.config["limits"] == {"losses": [1.2, 0.1], "loans": [9]}
    assert more.evaluate(200).returns.equal(run.evaluate(200).returns)
    plain = train(run_dir=tmp_path / "b", budget_waves=1, **TINY | {"limits": None})
    first = train(init_from=plain, limits={"loans": 9}, run_dir=tmp_path / "c", **options)
    seen, progress = torch.zeros(1, 1), torch.tensor([[2.0, 3, 2]]).double()
    torch.testing.assert_close(
        first.load_policy()(seen, progress), plain.load_policy()(seen, progress[:, :2])
    )
    with pytest.raises(OptionError, match="cannot be dropped"):
        train(init_from=run, limits=None, run_dir=tmp_path / "d", **options)


def test_a_rare_storm_is_kept_within_the_limit_by_importance_sampling(tmp_path):
    options = {"conditions": "storm=Bernoulli(0.001)", "importance_sampling": True, "alpha": 0.002}
    found = train(Stormy, run_dir=tmp_path, choice_steps=80_000, **OPTIONS | options)
    agent = Agent(found.load_policy(), Stormy())
    calm, storm = plain_episodes(Stormy(), agent, [{"options": {"storm": x}} for x in (0, 1)])
    assert (calm[0], storm[1] / 2 <= 1.2) == (LOANS, True)
    assert found.summary["result"]["costs"]["losses"]["cvar"] == pytest.approx(
        storm[1] / 2, rel=0.3
    )


def test_a_costly_margin_for_error_is_named(run, tmp_path):
    options = OPTIONS | {"limits": {"losses": 2}, "choice_steps": 2500}
    careful = train("toy_costs:Lender", run_dir=tmp_path, **options)
    (sentence,) = (each for each in careful.summary["verdict"] if "margin for error" in each)
    assert float(sentence.split("mean return of ")[1].split()[0]) > careful.evaluate(200).mean + 1
    assert "margin for error" not in str(run.summary["verdict"])


def test_the_typical_episode_has_the_median_return_and_not_the_median_cost(tmp_path, capsys):
    options = {"scenarios": range(500), "max_env_steps": 600}
    found = train("toy_markets:Exposed", run_dir=tmp_path, alpha=0.2, quiet=True, **options)
    assert main(["watch", str(tmp_path), "--cost", "exposure"]) == 0
    shown = float(capsys.readouterr().out.split("typical return of ")[1].split(",")[0])
    assert shown == pytest.approx(found.evaluate().returns.sort()[0][50].item(), 1e-4)


def test_a_reset_that_needs_options_says_how_to_give_them(tmp_path):
    with pytest.raises(TypeError, match="give --scenarios or --conditions"):
        train(Market, run_dir=tmp_path, quiet=True)


def test_scenarios_judge_the_limit_on_the_test_part(tmp_path):
    options = {"scenarios": range(2000), "limits": {"exposure": 5}, "alpha": 0.2}
    make = partial(Exposed, signal=2, clues=1)
    found = train(make, run_dir=tmp_path, **OPTIONS | options)
    agent, resets = (
        Agent(found.load_policy(), make()),
        [{"options": {"scenario": x}} for x in found.scenarios["test"]],
    )
    returns, exposures = plain_episodes(make(), agent, resets, "exposure").T
    cost = found.summary["result"]["costs"]["exposure"]
    assert cost["cvar"] == pytest.approx(upper_cvar(exposures, 0.2), rel=1e-4)
    assert cost["cvar"] < 5.2
    assert returns.mean() > DAYS / 2


def test_two_ranks_and_several_seeds(tmp_path, capsys):
    words = [
        *flags({k: v for k, v in TINY.items() if k not in ("quiet", "limits")}),
        "--limit",
        "losses=1.2",
    ]
    run_ranks(2, ROOT / "train.py", *words, "--run-dir", tmp_path / "a")
    assert Run(tmp_path / "a").evaluate(400).costs["losses"].cvar < 1.3
    assert (
        main(
            [
                "train",
                *words,
                "--seeds",
                "0",
                "1",
                "--threads",
                "1",
                "--run-dir",
                str(tmp_path / "b"),
            ]
        )
        == 0
    )
    assert "limit of 1.2" in capsys.readouterr().out.split("Each seed's result")[1]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"limits": {"crashes": 1}}, "'crashes' never appeared"),
        ({"env": lambda: SyncVectorEnv([Lender] * 2), "limits": {"crashes": 1}}, "never appeared"),
        ({"algorithm": "gcvar"}, "--limit needs --algorithm capped-ppo"),
        ({"objective": "frontier"}, "with --objective mean, cvar or mean-cvar"),
    ],
)
def test_what_cannot_work_is_refused(tmp_path, options, message):
    with pytest.raises((EnvError, OptionError, RunError), match=message):
        train(run_dir=tmp_path, **TINY | options)


def test_a_run_that_fails_at_once_frees_its_folder(tmp_path):
    class Failing(Lender):
        def step(self, action):
            if (tmp_path / "limit").exists():  # The checks are over, and training has begun.
                raise ZeroDivisionError
            return super().step(action)

    with pytest.raises(ZeroDivisionError):
        train(run_dir=tmp_path, **TINY | {"env": Failing})
    assert not [*tmp_path.glob("[!.]*")]


@pytest.mark.parametrize("mode", [AutoresetMode.NEXT_STEP, AutoresetMode.SAME_STEP])
def test_the_vector_wrapper_teaches_a_loop_of_ones_own(mode):
    def wrapped():
        envs = SyncVectorEnv([Lender] * 16, autoreset_mode=mode)
        return CVaRVectorWrapper(envs, 0.1, 25_000, seed=0, limits={"losses": 1.3})

    envs, policy = wrapped(), torch.nn.Linear(6, 2)
    optimizer, (observation, _) = torch.optim.Adam(policy.parameters(), 0.05), envs.reset(seed=0)
    for _ in range(25_000 // 256):
        log_probs, entropy = [], 0
        for _ in range(16):
            choice = torch.distributions.Categorical(logits=policy(torch.from_numpy(observation)))
            observation, *_ = envs.step((actions := choice.sample()).numpy())
            log_probs.append(choice.log_prob(actions))
            entropy += choice.entropy().mean() / 16
        advantages, valid = envs.advantages()
        optimizer.zero_grad()
        ((-advantages * torch.stack(log_probs))[valid].mean() - 0.1 * entropy).backward()
        optimizer.step()
    (loaded := wrapped()).load_state_dict(envs.state_dict())
    result = evaluate_policy(
        policy, lambda: loaded.wrap_single(Lender()), 0.1, 400, costs=["losses"]
    )
    assert result.mean > 0.8 * UNTIL_A_LOSS
    assert result.costs["losses"].cvar <= 1.3
    envs.caution = -6
    loaded.load_state_dict(envs.state_dict())
    bold = evaluate_policy(policy, lambda: loaded.wrap_single(Lender()), 0.1, 400)
    assert bold.mean > result.mean + 1
