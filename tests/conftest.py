import gc
import os

import jax
import numpy as np
import pytest
from hypothesis import settings

from sadp_jax.agent import agent
from sadp_jax.compiler import kernel, native, toolchain
from sadp_jax.simulation import chunks, lanes

# Most of the suite's time is compilation. Modules that are marked `optimised` keep the library's own compiler options,
# and all else is compiled without an optimiser, which halves that time.
LONGEST = {"test_run", "test_linear", "test_manual", "test_nonlinear", "test_linear_regret", "test_monte_carlo"}
os.environ["XLA_FLAGS"] = f"{os.environ.get('XLA_FLAGS', '')} --xla_backend_optimization_level=0".strip()
jax.config.update("jax_traceback_in_locations_limit", 0)  # the rest is tracing, which these two lines shorten
gc.set_threshold(200_000, 50, 100)
jax.config.update("jax_enable_x64", True)
settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=25, database=None)
settings.load_profile("seeded")


def pytest_configure(config):
    """A shortcut that the JAX under test has broken must not pass as a mere warning."""
    config.addinivalue_line("filterwarnings", "error:.*sadp_jax goes on without it")


def pytest_collection_modifyitems(items):
    """The longest modules go first, so that the workers finish together."""
    items.sort(key=lambda item: item.module.__name__ not in LONGEST)


@pytest.fixture(scope="session", autouse=True)
def compilation_cache(tmp_path_factory):
    """Workers and subprocesses share a cache that starts empty."""
    root = tmp_path_factory.getbasetemp()
    folder = str((root.parent if "PYTEST_XDIST_WORKER" in os.environ else root) / "cache")
    os.environ |= {"JAX_COMPILATION_CACHE_DIR": folder, "JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS": "0"}
    jax.config.update("jax_compilation_cache_dir", folder)
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)


@pytest.fixture(scope="module", autouse=True)
def compiler_options(request):
    """A program keeps the options that it was made with, so no module may inherit one from the module before it."""
    for programs in (kernel.compiled, native.compiled, chunks._compile, lanes.translate, agent.programs):
        programs.cache_clear()
    with pytest.MonkeyPatch.context() as patch:
        if not request.node.get_closest_marker("optimised"):
            options = kernel.compiler_options("cpu") | {"xla_backend_optimization_level": 0}
            patch.setattr(kernel, "compiler_options", lambda platform: options)
            patch.setattr(toolchain, "FLAGS", (*toolchain.FLAGS, "-O0"))
        yield


@pytest.fixture
def drawn(monkeypatch):
    """The figures that were saved, by file name. Each must fit its page, and show the colour of each labelled line."""
    from matplotlib import colors, figure, image

    figures, save = {}, figure.Figure.savefig

    def checked(drawing, path, **options):
        save(drawing, path, **options)
        figures[path.name], content, page = drawing, drawing.get_tightbbox(), drawing.bbox_inches.padded(0.05)
        assert page.contains(*content.min) and page.contains(*content.max), path.name
        pixels = image.imread(path)[..., :3]
        for line in (line for axes in drawing.axes for line in axes.get_legend_handles_labels()[0]):
            assert np.isclose(pixels, colors.to_rgb(line.get_color()), atol=0.02).all(-1).any(), path.name

    monkeypatch.setattr(figure.Figure, "savefig", checked)
    return figures


@pytest.fixture
def sadp_command(capsys, tmp_path, monkeypatch):
    """Run the command line in this process, in an empty folder: (status, stdout, stderr)."""
    from sadp_jax.cli import main

    monkeypatch.chdir(tmp_path)

    def run(*arguments):
        status = main([str(argument) for argument in arguments])
        jax.config.update("jax_enable_x64", True)
        return status, *capsys.readouterr()

    return run
