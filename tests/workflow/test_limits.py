import resource
import subprocess
import sys

import pytest

from tests.support import one


@pytest.mark.skipif(sys.platform != "linux", reason="only Linux enforces the cap")
@pytest.mark.parametrize("fault", ["rows", "columns", "conditions", "contrast"])
def test_past_a_limit_the_refusal_fits_in_two_gigabytes(study, out, fault):
    rows = {"rows": "1\t1\ta\n" * 3_000_000, "conditions": "".join(f"{i % 200}\t1\tc{i}\n" for i in range(100_000))}
    header = "onset\tduration\ttrial_type" + "\tx" * 3_000_000 * (fault == "columns")
    one(study.root, "*run-1_events.tsv").write_text(f"{header}\n{rows.get(fault, '')}")
    options = [f"--contrast=x={'(' * 5000}a{')' * 5000}"] * (fault == "contrast")
    done = subprocess.run(
        [sys.executable, "-m", "bidsbayes", study.root, out, "participant", "--dry-run", *options],
        preexec_fn=lambda: resource.setrlimit(resource.RLIMIT_AS, (2 * 2**30,) * 2),
        capture_output=True,
        text=True,
    )
    assert done.returncode == (64 if options else 65) and "limit of" in done.stderr and "Traceback" not in done.stderr
