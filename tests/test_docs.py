"""Every example in the manual runs as written, and every link leads somewhere.

A page runs from top to bottom in one folder, which starts with the data files and my_model.py from
examples/. The README gets only the folder examples/, as in a fresh clone.

- A block is a file if its first line is a comment with only the file's name, or its fence has title="name".
- Python blocks share a namespace.
- In sh blocks, the command must end with status 0, or as a comment says ("# status 3"). It gets a small
  budget unless it names one, and an experiment runs only its first job. Lines that install, test or
  benchmark are left out, and any other line runs in a shell.
"""

import os
import re
import runpy
import shlex
import shutil
import subprocess
import sys
import textwrap
from importlib.util import find_spec
from pathlib import Path

import pytest
from omegaconf import OmegaConf

from rareis_torch.cli import app

from support.paths import ROOT

PAGES = ["README.md", *sorted(path.relative_to(ROOT).as_posix() for path in ROOT.glob("docs/**/*.md"))]
BLOCK = re.compile(r"^ *```(\w*)([^\n]*)\n(.*?)^ *```$", re.S | re.M)
COMMAND = re.compile(r"(rareis|scripts/run|python -m rareis_torch)( |$)")
LEFT_OUT = re.compile(
    r"(python -m )?pip |git |scripts/(test|benchmark|docs)|\.ci/run|.* -m (benchmarks|build)\b"
)
NEED_LIFELIB = ("docs/tutorials/lifelib.md", "lifelib_scenarios")
# Other tests in CI run the commands and the surrogates of these pages.
LONGEST_PAGES = [f"docs/how_to/{name}.md" for name in ("grids", "claims", "pipeline")]
# The portfolio's training has a test of its own, in test_backward.py.
NOT_RUN_HERE = {"my_model", "make_data", "optimise_portfolio"}


def marked(names):
    """The pages or scripts as parameters. Those that run lifelib take minutes, and CI does not install it."""
    marks = [pytest.mark.long, pytest.mark.skipif(not find_spec("lifelib"), reason="needs the extra lifelib")]
    by_name = dict.fromkeys(NEED_LIFELIB, marks) | dict.fromkeys(LONGEST_PAGES, marks[:1])
    return [pytest.param(name, marks=by_name.get(name, ())) for name in names]


def made_small(arguments):
    given = dict(argument.partition("=")[::2] for argument in arguments)
    if arguments and arguments[0] in app.subcommands.NAMES:
        return arguments
    if "experiment" not in given:
        added = {} if "budget" in given else {"budget": 1000}
        if given.get("problem") in ("claims", "portfolio") and "problem.resamples" not in given:
            added["problem.resamples"] = 40
    else:
        experiment = OmegaConf.load(ROOT / "conf" / "experiment" / f"{given['experiment']}.yaml")
        sweep = OmegaConf.select(experiment, "hydra.sweeper.params", default={})
        added = {key: re.sub(r",(?![^\[]*]).*", "", str(sweep[key])) for key in sweep if key not in given}
        added |= {"repeats": 2} if "repeats" in given or "repeats" in experiment else {}
    kept = [argument for argument in arguments if argument.partition("=")[0] not in added]
    place = next((k for k, argument in enumerate(kept) if "=" in argument), len(kept))
    return [*kept[:place], *(f"{key}={value}" for key, value in added.items()), *kept[place:]]


def status_of(line, monkeypatch):
    if not (command := COMMAND.match(line)):
        return subprocess.run(line, shell=True).returncode
    arguments = made_small(shlex.split(line[command.end() :], comments=True))
    if any(argument.startswith("hydra/launcher=") for argument in arguments):
        # A launcher's workers would outlive the page, in its folder.
        return subprocess.run([sys.executable, "-m", "rareis_torch", *arguments]).returncode
    monkeypatch.setattr(sys, "argv", ["rareis", *arguments])
    try:
        app.main()
    except SystemExit as stop:
        return stop.code or 0
    return 0


def run_page(text, name, monkeypatch):
    namespace = {"__name__": "__main__"}
    for language, fence, body in BLOCK.findall(text):
        body = textwrap.dedent(body)
        if file := re.search(r'title="(.+?)"', fence) or re.match(r"# ([\w./-]+\.\w+)\n", body):
            Path(file[1]).parent.mkdir(parents=True, exist_ok=True)
            Path(file[1]).write_text(body, encoding="utf-8")
            if language == "python":
                compile(body, file[1], "exec")
        elif language == "python":
            exec(compile(body, name, "exec"), namespace)
        elif language == "sh":
            for line in map(str.strip, body.replace("\\\n", " ").splitlines()):
                if line and not line.startswith("#") and not LEFT_OUT.match(line):
                    expected = re.search(r"#.*\bstatus (\d+)", line)
                    assert status_of(line, monkeypatch) == (int(expected[1]) if expected else 0), line


@pytest.fixture
def folder(tmp_path, monkeypatch, request):
    monkeypatch.chdir(tmp_path)
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.setenv("PATH", str(Path(sys.executable).parent), prepend=os.pathsep)
    monkeypatch.delenv("HYDRA_FULL_ERROR", raising=False)
    shutil.copytree(ROOT / "examples", "examples")
    if request.node.callspec.params.get("page") != "README.md":
        for name in "prices.csv", "claims.csv", "project.xlsx", "my_model.py":
            shutil.copy(ROOT / "examples" / name, name)
    yield
    for name in {path.stem for path in tmp_path.glob("*.py")}:
        sys.modules.pop(name, None)


@pytest.mark.slow
@pytest.mark.parametrize(
    "page", marked(page for page in PAGES if "```" in (ROOT / page).read_text(encoding="utf-8"))
)
def test_examples_run(page, folder, monkeypatch):
    run_page((ROOT / page).read_text(encoding="utf-8"), page, monkeypatch)


@pytest.mark.parametrize(
    "page", ["```sh\nrareis budgte=1\n```", "```sh\nexit 0  # status 3\n```", "```python\nassert False\n```"]
)
def test_a_broken_example_is_noticed(page, folder, monkeypatch):
    with pytest.raises(AssertionError):
        run_page(page, "page", monkeypatch)


@pytest.mark.slow
@pytest.mark.parametrize(
    "script", marked(sorted({path.stem for path in ROOT.glob("examples/*.py")} - NOT_RUN_HERE))
)
def test_an_example_script_prints_an_answer_without_a_warning(script, folder, capsys):
    runpy.run_path(f"examples/{script}.py", run_name="__main__")
    printed = capsys.readouterr().out
    assert "95% interval" in printed and "warning" not in printed


def prose(path):
    return BLOCK.sub("", path.read_text(encoding="utf-8"))


def anchors(path):
    headings = re.findall(r"^#+ (.*)", prose(path), re.M)
    return {re.sub(r"[^\w\- ]", "", heading.lower()).replace(" ", "-") for heading in headings}


@pytest.mark.parametrize("page", [*PAGES, "CONTRIBUTING.md", "CHANGELOG.md"])
def test_links_lead_somewhere(page):
    text = re.sub(r"`[^`\n]*`", "", prose(ROOT / page))
    for file, anchor in re.findall(r"\]\((?!https?:)([^)#\s]*)#?([^)\s]*)\)", text):
        target = (ROOT / page).parent / file if file else ROOT / page
        assert target.exists(), file
        assert not anchor or anchor in anchors(target), f"{file}#{anchor}"


def unnamed(words, text):
    """The words that stand in no `code span` of `text`. A stem will not do, nor an example."""
    spans = " ".join(re.findall(r"`([^`\n]+)`", text))
    return sorted(set(words) - set(re.findall(r"\w+", spans)))


@pytest.mark.parametrize("group", ["", "problem", "estimator", "measure", "surrogate", "experiment"])
def test_the_manual_names_every_option_and_key(group):
    files = list((ROOT / "conf" / group).glob("*.yaml"))
    assert files
    words = {file.stem for file in files} if group else set()
    for file in files:
        config = OmegaConf.to_container(OmegaConf.load(file))
        # An option that also sets other groups keeps its own keys under its group's name.
        words |= set(config[group] if isinstance(config.get(group), dict) else config)
    manual = "\n".join(prose(ROOT / page) for page in PAGES if page != "README.md")
    assert unnamed(words - {"defaults", "hydra", "name"}, manual) == []


def test_an_unnamed_key_is_noticed():
    assert unnamed(["rate", "claim", "budget"], "A budget, `problem.rate` and `claim_mean`") == [
        "budget",
        "claim",
    ]
