"""The shape of the package: who imports whom, what is public, and what gets installed."""

import ast
import dataclasses
import inspect
import shutil
import subprocess
import sys
import sysconfig
import tomllib
import venv

import gymnasium
import pytest
import typer

import agents
import experiments
import mfg_env
from experiments.cli import app


def test_heavy_libraries_load_only_when_needed():
    code = "import sys, agents, mfg_env, experiments.cli; print(*sys.modules)"
    loaded = subprocess.check_output([sys.executable, "-c", code], text=True).split()
    assert not {"torch", "matplotlib", "dask", "distributed", "ot"} & set(loaded)


def test_the_command_prints_the_version_of_the_project(mfg, root):
    project = tomllib.loads((root / "pyproject.toml").read_text(encoding="utf-8"))["project"]
    assert mfg("--version").out == f"mfg-env {project['version']}\n"


def call(name, function):
    signature = inspect.signature(function)
    bare = [one.replace(annotation=one.empty) for one in signature.parameters.values()]
    return f"{name}{inspect.Signature(bare)}"


def members(name, kind):
    """What a class and its bases in this project offer."""
    if dataclasses.is_dataclass(kind):
        yield from (f"{name}.{field.name}" for field in dataclasses.fields(kind))
    for base in kind.__mro__:
        if base.__module__.partition(".")[0] not in ("mfg_env", "agents", "experiments"):
            continue
        for key in {*vars(base), *inspect.get_annotations(base)}:
            if not key.startswith("_"):
                value = inspect.getattr_static(kind, key, None)
                yield call(f"{name}.{key}", value) if inspect.isfunction(value) else f"{name}.{key}"


def surface():
    built_by_users = (
        "Assumptions Averages CommonNoise ContinuousGame FiniteGame MeanFieldEnv Measure NPlayerEnv"
    )
    for package in (mfg_env, agents, experiments):
        for key in [*package.__all__, *["SharedPolicyVecEnv"] * (package is agents)]:
            name, value = f"{package.__name__}.{key}", getattr(package, key)
            if inspect.isclass(value):
                yield from members(name, value)
            made = key in built_by_users.split() or key == "SharedPolicyVecEnv"
            yield call(name, value) if made or inspect.isfunction(value) else name
    yield from (f"mfg {one.opts[0]}" for one in typer.main.get_command(app).params)
    for name, command in typer.main.get_command(app).commands.items():
        options = [option for one in command.params for option in one.opts + one.secondary_opts]
        yield from (f"mfg {name} {option}" for option in options)
    for name in mfg_env.list_games():
        yield f"game {name}({', '.join(mfg_env.make_game(name).parameters)})"
    yield from (f"id {name}" for name in gymnasium.registry if name.startswith("mfg/"))


def arguments(line):
    """The positional and the keyword-only arguments in a line: each a name and its default."""
    found = ast.parse(f"def f({line.partition('(')[2]}: ...").body[0].args
    defaults = [None] * (len(found.args) - len(found.defaults)) + found.defaults

    def pairs(names, values):
        both = zip(names, values, strict=True)
        return [(name.arg, value and ast.unparse(value)) for name, value in both]

    rest = {f"**{found.kwarg.arg}": "{}"} if found.kwarg else {}
    return pairs(found.args, defaults), dict(pairs(found.kwonlyargs, found.kw_defaults)) | rest


def extends(new, old):
    """Whether every call that the line ``old`` allowed means the same under ``new``."""
    if new.partition("(")[0] != old.partition("(")[0] or "(" not in new or "(" not in old:
        return False
    (ordered, named), (old_ordered, old_named) = arguments(new), arguments(old)
    now, before = dict(ordered) | named, dict(old_ordered) | old_named
    same_order = [*dict(ordered)][: len(old_ordered)] == [*dict(old_ordered)]
    kept = all(name in now and default in (None, now[name]) for name, default in before.items())
    if new.startswith("game "):  # Its parameters are listed without their defaults.
        return kept
    return same_order and kept and None not in [now[name] for name in now.keys() - before.keys()]


def test_the_public_api_is_the_pinned_one(root):
    """Lines are only ever added to the file. An outdated one must still describe valid calls."""
    text = (root / "tests" / "fixtures" / "public-api.txt").read_text(encoding="utf-8")
    pinned, present = set(text.splitlines()), set(surface())
    assert present - pinned == set()
    assert [old for old in pinned - present if not any(extends(new, old) for new in present)] == []


@pytest.mark.parametrize(
    ("new", "compatible"),
    [
        ("f(a, b=1, *, c=2, d=3, **more)", True),
        ("f(a=0, b=1, e=5, *, c=2, **more)", True),
        ("f(a, b=1, *, c=2, d, **more)", False),
        ("f(a, e=5, b=1, *, c=2, **more)", False),
        ("f(a, *, b=1, c=2, **more)", False),
        ("f(a, b, *, c=2, **more)", False),
        ("f(a, b=1, *, c=3, **more)", False),
        ("f(a, b=1, **more)", False),
        ("f(a, b=1, *, c=2)", False),
        ("f(x, b=1, *, c=2, **more)", False),
        ("g(a, b=1, *, c=2, **more)", False),
        ("f", False),
    ],
)
def test_that_check_tells_an_extension_from_a_break(new, compatible):
    assert extends(new, "f(a, b=1, *, c=2, **more)") is compatible


@pytest.mark.parametrize("route", ["wheel", pytest.param("git", marks=pytest.mark.long)])
@pytest.mark.processes
def test_an_installed_copy_works_beside_folders_of_the_same_names(
    root, tmp_path, monkeypatch, route
):
    monkeypatch.delenv("PYTHONPATH", raising=False)  # It would hide the installed copy.

    def run(*command, cwd=tmp_path):
        return subprocess.check_output(command, cwd=cwd, text=True)

    source, home, work = (tmp_path / name for name in ("source", "venv", "work"))
    for name in ("mfg_env", "agents", "experiments"):
        shutil.copytree(root / name, source / name, ignore=shutil.ignore_patterns("__pycache__"))
    for name in ("pyproject.toml", "README.md", "LICENSE", ".gitignore"):
        shutil.copy(root / name, source)
    if route == "wheel":
        run(sys.executable, "-m", "build", "--no-isolation", "--outdir", "dist", source)
        target = next((tmp_path / "dist").glob("*.whl"))
    else:
        author = "-c", "user.name=test", "-c", "user.email=test@example.invalid"
        for command in (("init", "-q"), ("add", "."), (*author, "commit", "-qm", "Copy")):
            run("git", *command, cwd=source)
        target = f"git+{source.as_uri()}"

    # The new environment borrows the dependencies, but not the editable install's own path.
    venv.create(home, symlinks=True)
    python, site = home / "bin" / "python", next(home.glob("lib/*/site-packages"))
    (site / "dependencies.pth").write_text(sysconfig.get_path("purelib"))
    flags = "--quiet", "--no-deps", "--no-index", "--no-build-isolation", "--ignore-installed"
    run(python, "-m", "pip", "install", *flags, target)
    for name in ("agents", "experiments"):
        (work / name).mkdir(parents=True)
        (work / name / "mine.py").touch()
    assert run(python, "-c", "import agents; print(agents.__file__)", cwd=work).startswith(
        str(site)
    )
    for name in ("agents", "experiments"):
        (work / name / "__init__.py").write_text("raise SystemExit('the wrong package')")
    assert "0.35555556" in run(home / "bin" / "mfg", "solve", "malware_binary", cwd=work)
    assert all((site / name / "py.typed").exists() for name in ("mfg_env", "agents"))
    if route == "wheel":
        assert "4 runs" in run(home / "bin" / "mfg", "study", "contraction", cwd=work)
