"""The paper's experiments, behind `torch-cvar reproduce`. This is not a public interface."""

from pathlib import Path

from torch_cvar.reproduction._claims import Claim, judge
from torch_cvar.reproduction._figure import draw
from torch_cvar.reproduction._gaussian import baseline_example, bias_by_size
from torch_cvar.reproduction._tetris import tetris_arms
from torch_cvar.runs import write_figure, write_json


def reproduce(directory: Path, seeds: int, quick: bool, threads: int | None) -> list[Claim]:
    """Train whatever the folder still lacks, and write results.json and figure.png."""
    arms, finals = tetris_arms(directory, seeds, quick, threads)
    samples = 200_000 if quick else 50_000_000
    results = {"arms": arms, "bias": bias_by_size(samples), "baseline": baseline_example(samples)}
    claims = judge(results)
    heading = {"quick": quick, "claims": [claim._asdict() for claim in claims]}
    write_json(directory / "results.json", heading | results)
    write_figure(directory / "figure.png", draw(results, finals))
    return claims
