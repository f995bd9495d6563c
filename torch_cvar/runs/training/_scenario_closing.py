"""The end of a run with scenarios: a choice on the validation part, and one pass over the test."""

from contextlib import suppress
from typing import Any

from torch_cvar.evaluation import Evaluation
from torch_cvar.risk import unwarned
from torch_cvar.runs.training._baseline import baseline_of, part_count
from torch_cvar.runs.training._budget import choice_share
from torch_cvar.runs.training._choice import Choice
from torch_cvar.runs.training._closing import Closing
from torch_cvar.runs.training._contenders import Contender
from torch_cvar.runs.training._judge import Judge
from torch_cvar.runs.training._limit_choice import LimitChooser
from torch_cvar.runs.training._scenario_choice import ScenarioChooser


class ScenarioClosing(Closing):
    """Of `others`, only "untrained" is of the test part. The rest are of the validation part."""

    def _choose(self) -> Choice:
        config, judge = self._config, Judge(self._session)
        usual = choice_share(config) * self._session.env_steps
        steps = usual if config.choice_steps is None else config.choice_steps
        self._chooser = (LimitChooser if config.limits else ScenarioChooser)(
            self._session, judge, steps
        )
        choice = self._chooser.choose()
        self._judge.steps += judge.steps
        return choice

    def _evaluate(self, minors: dict[str, Contender]) -> None:
        self._limited = False  # The test part is played whole, whatever the steps.
        untrained = minors.pop("untrained", None)
        self.others = {k: found for k, v in minors.items() if (found := self._chooser.result_of(v))}
        try:
            with unwarned():  # The closing sentences say why an interval is missing.
                self._play_result(0)
        except Exception as error:
            error.add_note(
                "If the last scenarios run past the data's end, resume with fewer of them"
            )
            raise
        self.frontier = self._frontier()
        seen = {"result": self.choice.contender, "last": minors["greedy"]}
        self.last_on_test = self._minor("last", seen["last"], 1)
        if untrained and not self.baseline and (result := self._minor("untrained", untrained, 1)):
            self.others["untrained"], seen["untrained"] = result, untrained
        self._play_training_part(seen)

    def _count(self, minors: int) -> int:
        if self.baseline is not None:
            return self.baseline.episodes
        return part_count(self._session, "test", self._judge, self.choice.contender)

    def _minor_count(self, name: str, contender: Contender, sharing: int) -> int:
        return self.result.episodes

    def _play_training_part(self, contenders: dict[str, Contender]) -> None:
        judge, baseline = (
            Judge(self._session, part="training"),
            baseline_of(self._session, "training"),
        )
        count = (
            baseline.episodes
            if baseline
            else part_count(self._session, "training", judge, contenders["result"])
        )
        self.training = {"baseline": baseline} if baseline else {}
        done: dict[Any, Evaluation] = {}
        for name, each in contenders.items():
            with unwarned(), suppress(*self._tolerated(name)):
                done[each.key] = done.get(each.key) or judge.evaluate(each, count, self._seed)
                self.training[name] = done[each.key]
        self._judge.steps += judge.steps
