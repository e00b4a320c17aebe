"""Every code block of the manual is run, and what it prints is compared with the page.

"The manual" in CONTRIBUTING.md has the rules of that comparison, for those who write a page.
"""

import inspect
import re
import subprocess
import tomllib
from dataclasses import fields, replace
from decimal import Decimal
from pathlib import Path

import pytest

import agents
import experiments
import mfg_env
from agents.evaluation.gaps.nash_gap import GAP_METHODS
from agents.learning.learn import LEARNERS
from agents.learning.learn import SUPPORTS as LEARNER_SUPPORTS
from agents.planning.solve import SUPPORTS as SOLVER_SUPPORTS
from experiments.study.reading import read_study
from mfg_env.definition.game.support import support_table

FOLDERS = [path.parent.name for path in Path(__file__).parent.parent.glob("[am]*/*/__init__.py")]
ROOT = Path(__file__).parent.parent
PAGES = [ROOT / "README.md", ROOT / "CONTRIBUTING.md", *sorted((ROOT / "docs").glob("*.md"))]
EACH_PAGE = pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
SLOW_PAGES = (
    "learning.md",
    "nash-gaps.md",
    "paper.md",
    "continuous.md",
    "your-own-policy.md",
    "tutorial.md",
    "horizons.md",
    "other-libraries.md",
    "economy.md",
    "crowd.md",
)
BLOCK = re.compile(
    r'^(?:<!-- tolerance: ([^\n]+) -->\n)?```(\w*)(?: title="(.+?)")?\n(.*?)^```$',
    re.MULTILINE | re.DOTALL,
)
NUMBER = re.compile(r"-?\d+(?:\.\d*)?(?:e[-+]?\d+)?")
#: Output is compared as a list of numbers, words and single signs, so spacing does not count.
TOKEN = re.compile(rf"{NUMBER.pattern}|\w+|\S")
LEFT_OUT_ROWS = re.compile(r"^\.\.\.$", re.MULTILINE)
#: Errors below this size are rounding, which differs between machines.
ROUNDING = Decimal("1e-10")


def read(name):
    return (ROOT / name).read_text(encoding="utf-8")


def tolerances_of(comment, shown):
    """The wider tolerance of each shown figure that a comment such as "0.17 ± 0.5; 6 ± 3" covers.

    The name ``decimals`` stands for every number with a decimal point that is not named itself.
    """
    entries = (entry.split(" ± ") for entry in comment.split("; ") if entry)
    stated = {figure: Decimal(amount) for figure, amount in entries}
    figures = NUMBER.findall(shown)
    unknown = set(stated) - {"decimals", *figures}
    assert not unknown, f"The block does not show {unknown}, for which it has a tolerance."
    if "decimals" not in stated:
        return stated
    return {figure: stated["decimals"] for figure in figures if "." in figure} | stated


def agrees(printed, shown, tolerances):
    """Whether a printed token is the shown one, or a number within its tolerance.

    By default the last digit may be off by one, if that is at most 1% of the number. So 0.5 does
    not pass for 0.6, nor 1. for 0. A whole number must be equal.
    """
    if not (NUMBER.fullmatch(printed) and NUMBER.fullmatch(shown)):
        return printed == shown
    numbers = Decimal(printed), Decimal(shown)
    # numpy drops zeros at the end, so the longer of the two tells how many digits were printed.
    exponent = min(number.as_tuple().exponent for number in numbers)
    last_digit = Decimal(10) ** exponent if exponent < 0 else 0
    usual = max(min(last_digit, abs(numbers[1]) / 100), ROUNDING)
    return abs(numbers[0] - numbers[1]) <= max(usual, tolerances.get(shown, 0))


def is_shown(printed, shown, tolerances):
    """Whether the output is the shown text, in which a line of "..." stands for left-out rows."""
    tokens = TOKEN.findall(printed)
    starts = [0]  # The places in the output at which the next shown part may begin.
    for part in LEFT_OUT_ROWS.split(shown):
        expected = TOKEN.findall(part)
        ends = [
            start + len(expected)
            for start in starts
            if start + len(expected) <= len(tokens)
            and all(agrees(tokens[start + i], one, tolerances) for i, one in enumerate(expected))
        ]
        if not ends:
            return False
        starts = range(ends[0] + 1, len(tokens) + 1)
    return len(tokens) in ends


def assert_shown(printed, shown, tolerances):
    assert is_shown(printed, shown, tolerances), f"Printed:\n{printed}\nThe page shows:\n{shown}"


@pytest.mark.parametrize(
    ("printed", "shown", "comment", "passes"),
    [
        ("cost 1.487", "cost  1.486", "", True),
        ("cost 1.488", "cost 1.486", "", False),
        ("cost -1.486", "cost 1.486", "", False),
        ("cost nan", "cost 1.486", "", False),
        ("gain 1.486", "cost 1.486", "", False),
        ("cost 1.486 exact", "cost 1.486", "", False),
        ("cost", "cost 1.486", "", False),
        ("[0.249999 0.750001]", "[0.25 0.75]", "", True),
        ("[0.251 0.748]", "[0.25 0.75]", "", False),
        ("[1. 0.]", "[0. 1.]", "", False),
        ("0.6", "0.5", "", False),
        ("1001 players", "1000 players", "", False),
        ("3.14e-04", "3.13e-04", "", True),
        ("3.13e-05", "3.13e-04", "", False),
        ("error 2.2e-16", "error 0.0e+00", "", True),
        ("error 2.2e-09", "error 0.0e+00", "", False),
        ("0.30, 0.22", "0.17, 0.22", "0.17 ± 0.2", True),
        ("0.40, 0.22", "0.17, 0.22", "0.17 ± 0.2", False),
        ("0.17, 0.30", "0.17, 0.22", "0.17 ± 0.2", False),
        ("2: 0.30, 0.90", "2: 0.17, 0.22", "decimals ± 0.2; 0.22 ± 1", True),
        ("3: 0.17", "2: 0.17", "decimals ± 2", False),
        ("a\nb\nc\nb\nd", "a\n...\nb\nd", "", True),
        ("a\nb\nc", "a\n...\n", "", True),
        ("a\nb\nc", "a\n...\nb", "", False),
        ("a\nb", "a\n...\nb", "", False),
        ("b\na\nc", "a\n...\n", "", False),
        ("PPO: 0.17", "PPO: 0...", "", False),
    ],
)
def test_the_comparison_passes_only_what_is_shown(printed, shown, comment, passes):
    assert is_shown(printed, shown, tolerances_of(comment, shown)) == passes


def test_a_tolerance_for_a_figure_that_is_not_shown_is_refused():
    with pytest.raises(AssertionError, match="does not show"):
        tolerances_of("0.17 ± 0.2", "PPO: 0.18")


@pytest.fixture
def short_quickstart(monkeypatch):
    """Stops the demo's gaps at N = 10, where some are sampled already, and draws one game.

    That halves its tasks, which the tolerance in studies.md allows for.
    """

    def shortened(study):
        plan = read_study(study)
        if study != "quickstart":
            return plan
        gaps = [gap | {"precision": 1} for gap in plan.gaps if gap["n_players"] <= 10]
        return replace(plan, gaps=gaps)

    monkeypatch.setattr("experiments.study.run.read_study", shortened)
    monkeypatch.setattr("experiments.study.report._ILLUSTRATED", 1)


def marked(page):
    starts_processes = re.search(r"^(make |\$ mfg study )", read(page), re.MULTILINE)
    marks = [pytest.mark.processes] if starts_processes else []
    if page.name in SLOW_PAGES:
        marks.append(pytest.mark.slow)
    return pytest.param(page, id=page.name, marks=marks)


@pytest.mark.parametrize("page", [marked(page) for page in PAGES])
@pytest.mark.usefixtures("short_quickstart")
def test_the_code_runs_as_shown(page, mfg, capsys, tmp_path):
    names, printed, text = {}, None, read(page)
    blocks = BLOCK.findall(text)
    assert 2 * len(blocks) == text.count("```")
    assert sum(bool(comment) for comment, *_ in blocks) == len(re.findall("(?m)^<!--", text))
    for comment, language, title, code in blocks:
        tolerances = tolerances_of(comment, code)
        if title:
            (tmp_path / title).write_text(code, encoding="utf-8")
        if language == "python":
            exec(compile(code, page.name, "exec"), names)
            printed = capsys.readouterr().out
        elif language == "py":  # It needs a library that is no dependency.
            assert re.search("^from (torchrl|tianshou|mfglib)", code, re.MULTILINE)
            compile(code, page.name, "exec")
        elif language == "text":
            assert_shown(printed, code, tolerances)
        elif language == "console":
            for step in code.split("$ mfg ")[1:]:
                command, _, shown = step.partition("\n")
                ran = mfg(command)
                assert ran.status == 0, ran.err
                assert_shown(ran.out, shown, tolerances)
        elif language == "mermaid":
            assert all(f'{folder}["' in code for folder in FOLDERS)
        elif language == "toml":
            assert tomllib.loads(code)
            assert f'run_study("{title}")' in text
        elif title.endswith(".sbatch"):
            assert title in read("tests/experiments/study/test_slurm.py")  # Which runs it.
        else:
            # make test is what runs this, and the commands of make demo are on other pages.
            for line in code.splitlines():
                command = line.partition("#")[0].split()
                assert command[0] == "make"
                assert subprocess.check_output([*command, "--dry-run"], cwd=ROOT)


@EACH_PAGE
def test_links_and_paths_lead_somewhere(page):
    for target, anchor in re.findall(r"\]\(([^)#]*)(?:#([^)]+))?\)", read(page)):
        path = page.parent / target if target else page
        assert path.exists(), target
        if anchor:
            titles = re.findall("^#+ (.*)", read(path), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", t).lower().replace(" ", "-") for t in titles]
    for name, path in re.findall(
        r"(?:`(\w+)` in )?`((?:mfg_env|agents)/[a-z_/]+\.py)`", read(page)
    ):
        assert f"def {name}" in read(path) or (not name and read(path))


def test_the_reference_has_every_public_name_with_its_arguments():
    reference = read("docs/api.md")
    for package in (mfg_env, agents, experiments):
        for name in package.__all__:
            listed = re.search(rf"`{name}(?:\((.*?)\))?`", reference)
            assert listed, name
            if listed[1] is not None:
                arguments = inspect.signature(getattr(package, name)).parameters
                assert re.findall(r"\w+", listed[1]) == list(arguments)
                by_keyword = [key for key, one in arguments.items() if one.kind >= one.KEYWORD_ONLY]
                assert re.findall(r"\w+", listed[1].partition("*")[2]) == by_keyword


def test_the_listed_defaults_are_the_real_ones():
    catalogue, learning = read("docs/catalogue.md").replace('"', "'"), read("docs/learning.md")
    for name in mfg_env.list_games():
        row = re.search(rf"^\| `{name}` \|(.*?)\|", catalogue, re.MULTILINE)[1]
        defaults = inspect.signature(mfg_env.catalogue.builder(name)).parameters.values()
        assert re.findall("`(.*?)`", row) == [f"{one.name}={one.default!r}" for one in defaults]
    for name, learner in LEARNERS.items():
        assert re.search(rf"\| `{name}` \| {learner.steps:,} \|", learning)
        assert all(f"`{one.name}={one.default}`" in learning for one in fields(learner.settings))


def test_the_table_of_what_works_with_which_game_is_the_declared_one():
    calls = {"solve": SOLVER_SUPPORTS, "learn": LEARNER_SUPPORTS, "nash_gap": GAP_METHODS}
    assert support_table(calls) in read("docs/api.md")
