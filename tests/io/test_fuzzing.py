"""Damaged input gives an EpinetError or a result, within caps on time and memory. The caps are far above need."""

import json
import os
import subprocess
import sys
from pathlib import Path

import pytest

ROUNDS = int(os.environ.get("EPINET_FUZZ_ROUNDS", 20))


@pytest.mark.skipif(sys.platform != "linux", reason="needs Linux's limits on a process")
def test_no_damaged_file_gives_a_traceback_or_a_hang(tmp_path):
    command = [sys.executable, "-m", "tests.io.fuzzer", tmp_path, str(ROUNDS)]
    done = subprocess.run(command, cwd=Path(__file__).parents[2], capture_output=True, text=True, check=False)
    assert done.returncode == 0, done.stderr
    outcome = json.loads(done.stdout)
    assert outcome["failures"] == []
    assert min(outcome["read"], outcome["refused"]) > ROUNDS
