"""The table of results, for one sitting or for several at different times."""

import json
import operator
import statistics
from collections.abc import Mapping
from dataclasses import asdict, dataclass
from pathlib import Path

from harness import OURS

COMPARISONS = {">": operator.gt, "≥": operator.ge, "≤": operator.le}
HEADER = "| Work | nullproof | Peer | Ratio | Target | Met |\n|---|---|---|---|---|---|"


@dataclass
class Result:
    """One row's medians in one sitting."""

    work: str
    unit: str
    ours: float
    peer: str
    theirs: float
    target: str


RESULTS: list[Result] = []


def row(
    work: str, unit: str, figures: Mapping[str, float], peer: str, target: str
) -> None:
    """Prints the ratio of our figure to the peer's, against a target such as `≥ 0.95`."""
    RESULTS.append(Result(work, unit, figures[OURS], peer, figures[peer], target))
    print(line(RESULTS[-1:]), flush=True)


def line(sittings: list[Result]) -> str:
    last = sittings[-1]
    sign, bound = last.target.split()
    ratios = sorted(it.ours / it.theirs for it in sittings)
    met = sum(COMPARISONS[sign](ratio, float(bound)) for ratio in ratios)
    spread = " to ".join(dict.fromkeys(f"{it:.2f}" for it in (ratios[0], ratios[-1])))
    ours = statistics.median(it.ours for it in sittings)
    theirs = statistics.median(it.theirs for it in sittings)
    return (
        f"| {last.work} | {ours:.3g} {last.unit} | {last.peer}: {theirs:.3g} {last.unit} "
        f"| {spread} | {last.target} | {met} of {len(ratios)} |"
    )


def add_to_log(log: Path) -> None:
    with log.open("a") as file:
        file.writelines(json.dumps(asdict(result)) + "\n" for result in RESULTS)


def print_log(log: Path) -> None:
    rows: dict[tuple[str, str], list[Result]] = {}
    for text in log.read_text().splitlines():
        result = Result(**json.loads(text))
        rows.setdefault((result.work, result.target), []).append(result)
    print(HEADER, *map(line, rows.values()), sep="\n")
