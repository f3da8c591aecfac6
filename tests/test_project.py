"""The docs' code, the examples and the package's layering."""

import ast
import doctest
import inspect
import pkgutil
import re
import runpy
import subprocess
import sys
from importlib.metadata import version
from pathlib import Path

import pytest

import ngd_reblock as rb
import ngd_reblock.deepxde
import ngd_reblock.netket

ROOT = Path(__file__).parents[1]
PAGES = [
    page
    for page in [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
    if "```python" in page.read_text() and not page.name.startswith("api-")
]
REFERENCES = sorted(ROOT.glob("docs/api-*.md"))
LAYERS = [
    {"_machine"},
    {"_rows", "_storage"},
    {"_run"},
    {"_tracing"},
    {"_sources", "_samplers"},
    {"_kaczmarz", "_solvers"},
    {"_pinn", "_vmc"},
    {"netket", "deepxde"},
]
TIMED = r"× cpu.*Speed-up.*\) \| \d+\.\d \|"
# The examples that train within seconds, with the steps to take and the error to stay below.
ACCURACY = {
    "pinn.heat": (100, 1e-4),
    "pinn.inverse": (100, 1e-4),
    "pinn.poisson": (100, 1e-4),
    "pinn.predator_and_prey": (300, 1e-4),
    "vmc.gap": (100, 2e-2),
    "vmc.harmonic_trap": (60, 1e-2),
    "vmc.heisenberg": (40, 1e-2),
    "vmc.pretraining": (60, 1e-3),
    "vmc.quench": (30, 1e-2),
}
SIZES = {
    "vmc.transformer": ["--samples", 16],
    "vmc.heisenberg_6x6": ["--samples", 256],
    "vmc.j1j2_6x6": ["--samples", 256],
    "pinn.predator_and_prey": ["--end", 1],
}


@pytest.mark.slow
@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_the_code_in_the_docs_runs(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    script = tmp_path / "page.py"
    script.write_text("\n".join(re.findall(r"```python\n(.*?)```", page.read_text(), re.S)))
    if "import quantax" in script.read_text():  # It cannot run under the mesh that NetKet sets.
        subprocess.run([sys.executable, script], check=True)
    else:
        assert runpy.run_path(str(script))


def documented(page):
    return [pkgutil.resolve_name(name) for name in re.findall(r"^::: (.*)", page.read_text(), re.M)]


@pytest.mark.slow
@pytest.mark.parametrize("page", REFERENCES, ids=lambda page: page.name)
def test_the_examples_in_the_docstrings_run(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    names, runner = {}, doctest.DocTestRunner(verbose=False)
    exec(re.search(r"```python\n(.*?)```", page.read_text(), re.S)[1], names)
    for value in documented(page):
        runner.run(doctest.DocTestParser().get_doctest(value.__doc__, names, str(value), "", 0))
    assert runner.tries and not runner.failures


def run_example(module, arguments, monkeypatch, capsys):
    monkeypatch.setattr(sys, "argv", [module, *map(str, arguments)])
    runpy.run_module(f"examples.{module}", run_name="__main__")
    return capsys.readouterr().out


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:.*found in sys.modules")
@pytest.mark.parametrize(
    "module",
    [
        f"{path.parent.name}.{path.stem}"
        for path in sorted(ROOT.glob("examples/*/*.py"))
        if "__main__" in path.read_text()
    ],
)
def test_examples_print_an_error_and_save_a_plot(module, tmp_path, monkeypatch, capsys):
    steps, limit = ACCURACY.get(module, (2, float("inf")))
    arguments = ["--steps", steps, "--output", tmp_path, *SIZES.get(module, [])]
    printed = run_example(module, arguments, monkeypatch, capsys)
    errors = re.findall(r"error.*?(\d\.\d\de[-+]\d\d)", printed)
    assert errors and float(errors[-1]) < limit
    assert len(list(tmp_path.glob("*.png"))) == 1


@pytest.mark.slow
def test_the_report_times_nothing_unless_the_update_is_netkets(tmp_path, monkeypatch, capsys):
    from benchmarks import report

    monkeypatch.setattr(sys, "argv", ["report", "--quick", "--output", str(tmp_path)])
    report.main()
    assert re.search(TIMED, capsys.readouterr().out, re.S)
    monkeypatch.setattr(report.cases, "our_driver", lambda: wrongly_shifted)
    with pytest.raises(SystemExit, match="not NetKet's"):
        report.main()


def test_the_report_needs_no_matplotlib():
    code = "import sys; sys.modules['matplotlib'] = None; import benchmarks.report"
    subprocess.run([sys.executable, "-c", code], check=True, cwd=ROOT)


@pytest.mark.slow
def test_the_installed_check_times_a_right_update_and_refuses_a_wrong_one(
    monkeypatch, capsys, request
):
    from ngd_reblock import check

    monkeypatch.setattr(sys, "argv", ["check", "--samples", "64"])
    monkeypatch.setattr(check, "_SECONDS_OF_TIMING", 0)
    monkeypatch.setattr(check, "_CASES", {"Shared weights": check._Network(2, 8, 1)})
    # The check turns NetKet's packed kernel on, which must not reach later tests.
    request.addfinalizer(lambda: check.nk.config.update("NETKET_EXPERIMENTAL_PACKED_KERNEL", False))
    check._main()
    assert re.search(TIMED, capsys.readouterr().out, re.S)
    monkeypatch.setattr(check, "VMC_ReBlocK", wrongly_shifted)
    with pytest.raises(SystemExit, match="not NetKet's"):
        check._main()
    assert "WRONG" in capsys.readouterr().out


def wrongly_shifted(*arguments, diag_shift, **settings):
    return ngd_reblock.netket.VMC_ReBlocK(*arguments, diag_shift=2 * diag_shift, **settings)


@pytest.mark.slow
def test_the_regression_example_fits(monkeypatch, capsys):
    assert float(run_example("regression", [], monkeypatch, capsys).split()[-1]) < 1e-5


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["solve", "training", "vmc"])
def test_long_examples_resume(kind, tmp_path, monkeypatch, capsys):
    arguments = ["--every", 1, "--output", tmp_path, "--resume", "--steps"]
    assert "step 1," in run_example(f"resume_{kind}", [*arguments, 1], monkeypatch, capsys)
    printed = run_example(f"resume_{kind}", [*arguments, 2], monkeypatch, capsys)
    assert re.findall(r"Saved step (\d)", printed) == ["2"]


def test_imports_point_down():
    height = {name: level for level, names in enumerate(LAYERS) for name in names}
    for path in ROOT.glob("ngd_reblock/**/*.py"):
        own = path.relative_to(ROOT / "ngd_reblock").parts[0]
        if own.endswith(".py") and (own == "__init__.py" or not own.startswith("_")):
            continue
        for node in ast.walk(ast.parse(path.read_text())):
            if isinstance(node, ast.ImportFrom) and node.module.startswith("ngd_reblock."):
                other = node.module.split(".")[1]
                assert other == own or other not in height or height[other] < height.get(own, -1), (
                    path
                )


def test_no_module_uses_anothers_underscore_names():
    allowed = {"_asdict", "_replace", "_fields", "_make"}  # Those of named tuples,
    allowed |= {"_optimizer_state", "_step_count", "_loss_stats"}  # and of NetKet's drivers.
    for path in ROOT.glob("ngd_reblock/**/*.py"):
        nodes = list(ast.walk(ast.parse(path.read_text())))
        used = {n.attr for n in nodes if isinstance(n, ast.Attribute)}
        used |= {
            a.name for n in nodes if isinstance(n, ast.ImportFrom) for a in n.names if not a.asname
        }
        own = {n.name for n in nodes if isinstance(n, ast.FunctionDef)}
        own |= {n.id for n in nodes if isinstance(n, ast.Name) and isinstance(n.ctx, ast.Store)}
        own |= {
            n.attr
            for n in nodes
            if isinstance(n, ast.Attribute) and getattr(n.value, "id", "") == "self"
        }
        foreign = {name for name in used - own - allowed if re.match("_[^_]", name)}
        assert not foreign, path.name


def test_the_tests_mirror_the_folders():
    def folders(root):
        return {path.parent.name.lstrip("_") for path in (ROOT / root).glob("*/__init__.py")}

    assert folders("tests") == folders("ngd_reblock")


def test_every_public_name_is_in_the_reference_and_every_function_is_fully_described():
    index = (ROOT / "docs" / "api.md").read_text()
    described = [value for page in REFERENCES for value in documented(page)]
    modules = (rb, rb.sources, rb.samplers, rb.theory, rb.checkpoint)
    for module in (*modules, ngd_reblock.netket, ngd_reblock.deepxde):
        for name in module.__all__:
            value = getattr(module, name)
            assert f"`{name}`" in index and (value in described or inspect.ismodule(value)), name
            if inspect.isfunction(value):
                signature = inspect.signature(value)
                needed = [f"{argument}: " for argument in signature.parameters] + [">>> "]
                needed += ["Returns:"] * (signature.return_annotation is not None)
                assert [text for text in needed if text not in value.__doc__] == [], name


def test_the_version_is_the_installed_one():
    assert rb.__version__ == version("ngd_reblock")
