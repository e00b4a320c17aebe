import pytest

from experiments import run_study
from experiments.study.reading import BUILT_IN, read_study

STUDY = """title = "Étude nº 1"
methods = ["auto"]

[[games]]
game = "malware"
label = "maliciel à 3 états"
parameters = { states = 3, discount = [0.5, 1] }
"""


@pytest.mark.parametrize("newline", ["\n", "\r\n"])
@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be"])
def test_a_file_is_read_as_people_save_it(tmp_path, encoding, newline):
    (path := tmp_path / "mon étude.toml").write_text(STUDY, encoding, newline=newline)
    plan = read_study(path)
    assert plan.title == "Étude nº 1"
    assert [(one.label, one.game.discount) for one in plan.instances] == [
        ("maliciel à 3 états (discount=0.5)", 0.5),
        ("maliciel à 3 états (discount=1)", 1),
    ]


@pytest.mark.parametrize(
    ("data", "message"),
    [(STUDY.encode("cp1252"), "line 1.*Save the file as UTF-8"), (b"seeds = ", "not valid TOML")],
)
def test_an_unreadable_file_says_why(tmp_path, data, message):
    (path := tmp_path / "study.toml").write_bytes(data)
    with pytest.raises(ValueError, match=message):
        read_study(path)


@pytest.mark.parametrize(
    ("line", "name"),
    [
        ('games\u00a0= ["sis"]', "non-breaking space"),
        ('\u00a0\u00a0games = ["sis"]', "non-breaking space"),
        ('games = ["sis\u00a0"]', "non-breaking space"),
        ("games = [\u201csis\u201d]", "left double quotation mark"),
    ],
)
def test_a_character_from_a_word_processor_is_named(tmp_path, line, name):
    (path := tmp_path / "study.toml").write_text(f'methods = ["auto"]\n{line}\n', encoding="utf-8")
    with pytest.raises(ValueError, match=name):
        read_study(path)


def test_every_mistake_is_reported_before_any_run(tmp_path):
    study = {
        "seed": 3,
        "games": ["malwar", {"game": "sis", "parameters": {"discout": 0.5}}, "crowd"],
        "methods": [
            "q_lerning",
            {"method": "value_iteration", "options": {"dampng": 0.5, "tol": -1}},
            {"method": "q_learning", "steps": 1000},
            "boltzmann_q",
        ],
        "gaps": {"players": [2, 0], "deviators": ["informd"]},
    }
    with pytest.raises(ValueError, match="nothing was run") as caught:
        run_study(study, out=tmp_path / "out")
    lines = dict(line.strip().split(": ", 1) for line in str(caught.value).splitlines()[1:])
    for key, message in {
        "seed": "'seeds'?",
        "games[1].game": "'malware'?",
        "games[2].parameters.discout": "'discount'?",
        "methods[1].method": "'q_learning'?",
        "methods[2].options.dampng": "'damping'?",
        "methods[2].options.tol": "tol must lie in",
        "methods[3].steps": "go under options",
        "methods[4] on crowd": "games = [...]",
        "gaps.players": "at least 1",
        "gaps.deviators": "'informed'?",
    }.items():
        assert message in lines[key]
    assert not (tmp_path / "out").exists()


def test_an_absurd_grid_is_refused_with_its_count():
    sweep = {name: list(range(1, 1001)) for name in ("states", "base_risk", "repair_cost")}
    with pytest.raises(ValueError, match="5,000,000,000 runs"):
        read_study(
            {"seeds": 5, "methods": ["auto"], "games": [{"game": "malware", "parameters": sweep}]}
        )


def test_rows_that_could_not_be_told_apart_are_refused():
    with pytest.raises(ValueError, match="occurs twice"):
        read_study({"games": ["sis"], "methods": ["auto", {"method": "auto"}]})


def test_the_shipped_studies_are_valid_and_cover_every_learner():
    methods = {trial.method for name in BUILT_IN for trial in read_study(name).trials}
    learners = {"q_learning", "two_timescale", "boltzmann_q", "fitted_q", "dqn", "ppo", "sac"}
    assert methods == learners | {"auto", "value_iteration"}
