import io
import json
import shutil
from fractions import Fraction

import pytest
import torch
from PIL import Image

from runs import TETRIS, board
from torch_cvar import CVaRWarning, Run, RunError, load_policy, train


@pytest.fixture(scope="module")
def finished(tmp_path_factory):
    return train(run_dir=tmp_path_factory.mktemp("run"), quiet=True, **TETRIS)


@pytest.fixture
def folder(finished, tmp_path):
    return shutil.copytree(finished.directory, tmp_path / "run")


def contents(directory):
    return {path.name: path.read_bytes() for path in directory.glob("[!.]*")}


def test_tensorboard_gets_every_figure(finished):
    log = board(finished.directory)
    tags = set(log.Tags()["tensors"])
    assert {
        f"{part}/{name}" for part in ("batch", "evaluation") for name in ("mean", "var", "cvar")
    } < tags
    assert {"batch/tail_size", "update/gradient_norm", "update/step_size", "weights/holes"} < tags
    assert {"speed/steps_per_second", "returns/batch", "custom_scalars__config__"} < tags
    headline = "CVaR at alpha = 0.2", "mean"
    assert sorted(tags)[:7] == [
        f"{group}/{name}"
        for group in ("Greedy play", "Play with sampled actions")
        for name in headline
    ] + [
        f"Results/{name}"
        for name in ("tail", "verdict/text_summary", "worst episodes/text_summary")
    ]
    assert "_hparams_/session_start_info" in tags
    last = log.Tensors("weights/holes")[-1].tensor_proto.float_val[0]
    assert last == pytest.approx(load_policy(finished.directory).theta[4].item())


@pytest.mark.usefixtures("_real_picture")
def test_tensorboard_gets_a_picture_of_the_tail(tmp_path):
    train(run_dir=tmp_path, quiet=True, **TETRIS)
    (event,) = board(tmp_path).Tensors("Results/tail")
    picture = Image.open(io.BytesIO(event.tensor_proto.string_val[-1]))
    assert picture.width > 500
    assert len(set(picture.tobytes())) > 50


def test_the_summary_is_that_of_the_stored_policy(finished):
    low, high = finished.summary["result"]["mean_interval"]
    assert low < finished.evaluate(2000, seed=1).mean < high


def test_nothing_is_overwritten(folder, tmp_path):
    (tmp_path / "notes").mkdir()
    (tmp_path / "notes" / "mine.txt").write_text("mine")
    for directory in folder, tmp_path / "notes":
        before = contents(directory)
        with pytest.raises(RunError, match="never overwritten"):
            train(run_dir=directory, **TETRIS)
        assert contents(directory) == before


def test_default_folders_are_numbered_and_resume_takes_the_newest(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    with pytest.raises(RunError, match="no run to resume"):
        train(resume=True)
    names = [
        train(quiet=True, resume=again, **TETRIS).directory.name for again in (False, False, True)
    ]
    assert names == ["tetris-cvar", "tetris-cvar-2", "tetris-cvar-2"]


def flip_a_weight(path):
    theta = torch.load(path)["policy"]["theta"].numpy().tobytes()
    path.write_bytes(path.read_bytes().replace(theta, theta[::-1]))


def edit_json(path, **changes):
    path.write_text(json.dumps(json.loads(path.read_text()) | changes))


@pytest.mark.parametrize(
    ("name", "damage", "message"),
    [
        ("*.pt", lambda path: path.write_bytes(path.read_bytes()[:999]), "damaged"),
        ("*.pt", flip_a_weight, "checksum"),
        ("*.pt", lambda path: path.unlink(), "has no (policy|checkpoint).pt"),
        ("*.pt", lambda path: torch.save({"format_version": 99}, path), "newer"),
        ("*.pt", lambda path: torch.save({"weights": 1}, path), "no format version"),
        ("*.pt", lambda path: torch.save(Fraction(1), path), "not a run's file"),
        ("config.json", lambda path: path.write_text("{"), "damaged"),
        ("config.json", lambda path: edit_json(path, format_version=99), "newer"),
        ("config.json", lambda path: edit_json(path, alpha=7), "--alpha must be in"),
    ],
)
def test_damage_is_named_and_left_as_it_is(folder, name, damage, message):
    for path in list(folder.glob(name)):
        damage(path)
    before = contents(folder)
    for action in Run, lambda directory: train(run_dir=directory, resume=True):
        with pytest.raises(RunError, match=message):
            action(folder)
    assert contents(folder) == before


def test_a_full_disk_leaves_the_old_checkpoint(folder, monkeypatch):
    def fail(contents, file):
        file.write(b"half")
        raise OSError("No space left on device")

    monkeypatch.setattr(torch, "save", fail)
    with pytest.raises(RunError, match="No space left"):
        train(run_dir=folder, resume=True, iterations=9)
    assert Run(folder).iterations == 18


@pytest.mark.filterwarnings("ignore::pytest.PytestUnhandledThreadExceptionWarning")
def test_a_full_disk_under_the_log_is_named(folder, monkeypatch):
    def fail(self, data):
        raise OSError("No space left on device")

    monkeypatch.setattr("tensorboard.summary.writer.record_writer.RecordWriter.write", fail)
    with pytest.raises(RunError, match="cannot write the TensorBoard log.*No space left"):
        train(run_dir=folder, resume=True, iterations=9)


def test_a_damaged_summary_blocks_nothing(finished, folder):
    (folder / "summary.json").write_text("{")
    with pytest.warns(CVaRWarning, match="summary.json is damaged"):
        assert Run(folder).evaluate() == finished.evaluate()
    assert train(run_dir=folder, resume=True, quiet=True).summary == finished.summary
