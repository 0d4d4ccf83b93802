"""The command keeps compiled programs between runs."""

import os
import subprocess
import sys

import pytest


@pytest.mark.slow
@pytest.mark.parametrize("case", ["default", "given", "unwritable"])
def test_the_command_keeps_programs_where_it_may(case, tmp_path):
    home, given = tmp_path / "caches", tmp_path / "given"
    environment = {name: value for name, value in os.environ.items() if not name.startswith("JAX_")}
    environment |= {"XDG_CACHE_HOME": str(home)}
    if case == "given":
        environment |= {"JAX_COMPILATION_CACHE_DIR": str(given), "JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS": "0"}
    if case == "unwritable":
        home.write_text("A file, in which no folder can be made.")
    arguments = ["run", "two-packets", "--method", "paper", "--time", "0.1", "--out", str(tmp_path / "out")]
    ended = subprocess.run([sys.executable, "-m", "bohmjax", *arguments], env=environment, capture_output=True)
    assert ended.returncode == 0 and b"Warning" not in ended.stderr
    assert any(home.glob("bohmjax/*advance*")) == (case == "default")
    assert any(given.glob("*advance*")) == (case == "given")
