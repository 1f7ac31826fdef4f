"""Compiled code on disk, for Python and for the command."""

import os
import subprocess
import sys
import warnings

import jax
import pytest
from jax.experimental.compilation_cache import compilation_cache

import jaxff
from jaxff._runtime import disk_cache

needs_modes = pytest.mark.skipif(not hasattr(os, "getuid"), reason="needs POSIX modes")

COUNTING = """
import sys, jax, jaxff
events = []
jax.monitoring.register_event_listener(lambda event, **_: events.append(event))
{}
print(events.count("/jax/compilation_cache/cache_misses"))
"""
COMMAND = "from jaxff.__main__ import main; assert main(sys.argv[1:]) == 0"
SCRIPT = """
jax.jit(lambda x: x + 1)(1.0)  # JAX has compiled before it hears of the folder.
assert jaxff.keep_compiled_code() == jaxff.keep_compiled_code() is not None
def square(x):
    return x * x
assert float(jax.jit(square)(3.0)) == 9
"""


def compiled_by(code, folder, *arguments):
    """How many programs a new process writes to the cache under `folder`. It may warn of nothing."""
    environment = {name: x for name, x in os.environ.items() if not name.startswith("JAX") or "CACHE" not in name}
    environment |= {"XDG_CACHE_HOME": str(folder / "cache"), "PYTHONWARNINGS": "error::UserWarning"}
    command = [sys.executable, "-c", COUNTING.format(code), *arguments]
    run = subprocess.run(command, cwd=folder, env=environment, capture_output=True, text=True)
    assert run.returncode == 0 and "Error reading" not in run.stderr, run.stderr
    return int(run.stdout.split()[-1])


def truncate(entry):
    entry.write_bytes(entry.read_bytes()[:100])


@pytest.mark.slow
def test_a_script_compiles_once(tmp_path):
    assert compiled_by(SCRIPT, tmp_path) == 1
    assert compiled_by(SCRIPT, tmp_path) == 0
    (entry,) = (tmp_path / "cache/jaxff").glob("jit_square-*")
    truncate(entry)
    assert compiled_by(SCRIPT, tmp_path) == 1 and entry.stat().st_size > 100


@pytest.mark.slow
def test_synthetic_data_fit_and_a_warm_cache_compiles_only_what_is_damaged(tmp_path):
    assert compiled_by(COMMAND, tmp_path, "synthetic", "--out", "first") == 0
    jaxff.examples.write("rho", tmp_path / "second", seed=1)
    assert (tmp_path / "first/L6.csv").read_text() != (tmp_path / "second/L6.csv").read_text()
    assert 0 < compiled_by(COMMAND, tmp_path, "fit", "first/analysis.toml") <= 15

    # The damaged entry is the smallest of those whose program has no other, since all of one name are replaced.
    entries = disk_cache._entries(tmp_path / "cache/jaxff")
    alone = [path for path, program in entries.items() if list(entries.values()).count(program) == 1]
    truncate(entry := min(alone, key=lambda path: path.stat().st_size))
    assert compiled_by(COMMAND, tmp_path, "fit", "second/analysis.toml") == 1 and entry.stat().st_size > 100

    result = jaxff.io.load_result(tmp_path / "second/result.json")
    for name, true in (("mass", 2.8), ("coupling", 6)):
        assert abs(result[name].value - true) < 4 * result[name].error < 0.05 * true
    assert result.dof == 16 and (tmp_path / "second/fit.png").exists()


@pytest.fixture
def default(tmp_path, monkeypatch):
    """The default folder, for a JAX that has no cache. The tests get theirs back afterwards."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.delenv("JAXFF_NO_CACHE", raising=False)
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))
    folder = jax.config.jax_compilation_cache_dir
    jax.config.update("jax_compilation_cache_dir", None)
    yield tmp_path / "jaxff"
    jax.config.update("jax_compilation_cache_dir", folder)
    compilation_cache.reset_cache()


def compile_a_kernel():
    """Its function is new in each call, so JAX cannot find it in memory."""
    assert float(jax.jit(lambda x: x * x)(3.0)) == 9


def test_a_named_folder_takes_the_place_of_the_one_in_use(default, tmp_path):
    assert jaxff.keep_compiled_code() == default
    compile_a_kernel()
    assert jaxff.keep_compiled_code("my/code") == jaxff.keep_compiled_code() == tmp_path / "my/code"
    compile_a_kernel()
    assert len(disk_cache._entries(default)) == len(disk_cache._entries(tmp_path / "my/code")) == 1


def test_a_cache_that_jax_was_given_stays_as_it_is(default, tmp_path):
    jax.config.update("jax_compilation_cache_dir", str(tmp_path / "theirs"))
    show = warnings.showwarning
    assert jaxff.keep_compiled_code() == tmp_path / "theirs"
    assert not default.exists() and warnings.showwarning is show


def test_the_variable_turns_it_off(default, tmp_path, monkeypatch):
    monkeypatch.setenv("JAXFF_NO_CACHE", "1")
    assert jaxff.keep_compiled_code() is None and jaxff.keep_compiled_code("code") is None
    assert not any(tmp_path.iterdir())


def test_damage_that_is_reported_late_is_repaired_and_other_warnings_are_shown(default):
    """`fit_each` collects the warnings of a fit, and gives them afterwards under the fit's name."""
    shown = []
    with warnings.catch_warnings(action="always"):
        warnings.showwarning = lambda message, *_: shown.append(str(message))
        jaxff.keep_compiled_code()
        compile_a_kernel()
        (entry,) = default.glob("jit__lambda*")
        truncate(entry)
        with warnings.catch_warnings(record=True) as caught:
            compile_a_kernel()
        warnings.warn(f"a fit: {caught[0].message}", stacklevel=1)
        warnings.warn("something else", stacklevel=1)
    assert shown == ["something else"] and not entry.exists()


@needs_modes
@pytest.mark.parametrize("shared, mode", [("jaxff", 0o777), ("jaxff", 0o770), (".", 0o777)])
def test_a_folder_that_others_may_write_is_not_used(default, tmp_path, shared, mode):
    default.mkdir(mode=0o700)
    (tmp_path / shared).chmod(mode)
    with pytest.warns(RuntimeWarning, match="others can write"):
        assert jaxff.keep_compiled_code() is None
    with pytest.raises(ValueError, match="others can write"):
        jaxff.keep_compiled_code(default)
    assert not jax.config.jax_compilation_cache_dir


def test_what_is_no_folder_is_refused_if_it_is_named(default):
    default.touch()
    assert jaxff.keep_compiled_code() is None
    with pytest.raises(ValueError, match="jaxff is a file"):
        jaxff.keep_compiled_code(default)
    with pytest.raises(ValueError, match="cannot make the folder"):
        jaxff.keep_compiled_code(default / "code")
    with pytest.raises(TypeError, match="True is no path"):
        jaxff.keep_compiled_code(True)
    assert not jax.config.jax_compilation_cache_dir


def test_the_cache_is_bounded_and_other_files_are_left_alone(tmp_path):
    names = [f"jit_f-{letter * 64}-cache" for letter in "abcd"] + ["my-own-cache"]
    for age, name in enumerate(names):
        (tmp_path / name).write_bytes(bytes(100))
        os.utime(tmp_path / name, (1000 - age,) * 2)
    disk_cache.prune(tmp_path, 250)
    assert sorted(path.name for path in tmp_path.iterdir()) == [*names[:2], "my-own-cache"]
