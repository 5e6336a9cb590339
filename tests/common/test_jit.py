import os
import subprocess
import sys

MODULE = """
from typing import NamedTuple
from bidsbayes.common.jit import kernel

class {name}(NamedTuple):
    value: float

@kernel
def double(box):
    return 2 * box.value

result = double({name}(2.0))
"""


def test_a_cache_that_names_a_renamed_type_is_replaced(tmp_path):
    for name in ("Box", "RenamedBox"):
        (tmp_path / "own.py").write_text(MODULE.format(name=name))
        command = [sys.executable, "-c", "import own; print(own.result)"]
        done = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True)
        assert done.stdout == "4.0\n", done.stderr
        assert list(tmp_path.rglob("*.nbc"))


def test_a_caller_is_compiled_again_when_a_kernel_or_a_constant_in_another_file_changes(tmp_path):
    head = "from bidsbayes.common.jit import kernel\n"
    (tmp_path / "outer.py").write_text(f"{head}from inner import ADDED, f\n@kernel\ndef g(): return f() + ADDED\n")
    for returned, added in ((1, 10), (2, 10), (2, 20)):
        (tmp_path / "inner.py").write_text(f"{head}ADDED = {added}\n@kernel\ndef f(): return {returned}\n")
        command = [sys.executable, "-B", "-c", "import outer; print(outer.g())"]
        assert subprocess.run(command, cwd=tmp_path, capture_output=True, text=True).stdout == f"{returned + added}\n"


def test_each_kind_of_processor_has_files_of_its_own(tmp_path):
    (tmp_path / "own.py").write_text(MODULE.format(name="Box"))
    for choice in ({}, {"NUMBA_CPU_NAME": "generic", "NUMBA_CPU_FEATURES": ""}, {}):
        subprocess.run([sys.executable, "-c", "import own"], cwd=tmp_path, env=os.environ | choice, check=True)
    assert len(list(tmp_path.rglob("*.nbc"))) == 2
