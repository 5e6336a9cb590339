"""Writes docs/settings.md from the code: ``python docs/make_settings.py``."""

from pathlib import Path

from bidsbayes.analyses.catalogue import SETTINGS
from bidsbayes.common.kinds import as_toml

INTRODUCTION = """# Settings

Give settings in a TOML file with `--config FILE.toml`, or one at a time with `--set KEY=VALUE`, which wins. A value is
TOML, and a bare word is a string. `python docs/make_settings.py` generates this page.

```toml
[design]
hrf = "spm+derivative"

[ppm]
effect = 0.2
```

| Key | Default | Values | Meaning |
|---|---|---|---|
"""


def page() -> str:
    ordered = sorted(SETTINGS, key=lambda setting: setting.key.partition(".")[0])
    return INTRODUCTION + "".join(
        f"| `{s.key}` | `{as_toml(s.default)}` | {s.kind.text} | {s.help} |\n" for s in ordered
    )


if __name__ == "__main__":
    Path(__file__).with_name("settings.md").write_text(page())
