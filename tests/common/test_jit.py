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
