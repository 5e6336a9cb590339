import re
from pathlib import Path

import numpy as np

ROOT = Path(__file__).parents[1]


def test_the_api_example_runs():
    scope = {}
    exec(re.search(r"```python\n(.*?)```", (ROOT / "docs/api.md").read_text(), re.DOTALL)[1], scope)
    assert np.mean(scope["ppm"][:200] > 0.95) > 0.7 and np.mean(scope["ppm"][200:] > 0.95) < 0.01


def test_links_lead_somewhere():
    for page in [ROOT / "README.md", *ROOT.glob("docs/*.md")]:
        for target in re.findall(r"\]\(([^)#]+)", page.read_text()):
            assert (page.parent / target).exists(), (page, target)
