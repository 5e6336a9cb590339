"""Output format 1, of release 0.1.0: what its records and sidecars imply but do not say."""

from collections.abc import Mapping
from typing import Any

# Its defaults that have changed since. It had no hrf.model, and only that model.
FORMER_DEFAULTS = {"hrf.model": "published", "evidence.runs": "independent"}
DEFAULT_EFFECT = 0.1  # it recorded this ppm.effect whatever the data's units


def wrote(settings: Mapping[str, Any]) -> bool:
    """Whether a participant's recorded settings are that release's, which had no design.delay."""
    return "design.hrf" in settings and "design.delay" not in settings


def completed_settings(settings: Mapping[str, Any]) -> dict[str, Any]:
    if "hrf.length" in settings and "hrf.model" not in settings:
        return {**settings, "hrf.model": FORMER_DEFAULTS["hrf.model"]}
    return dict(settings)


def completed_record(record: Mapping[str, Any]) -> dict[str, Any]:
    """A record with the keys that format 2 added. Facts and arrays have the same names in both."""
    if record["OutputFormatVersion"] > 1:
        return dict(record)
    settings = record["Settings"]
    # Named contrasts are in the settings, as text. The others were each condition against baseline.
    names = [fact["name"] for fact in record["Facts"].get("contrasts", ())]
    conditions = [name for name in names if name not in settings.get("contrasts", ())]
    return {
        **record,
        "Settings": completed_settings(settings),
        "Revisions": {"analysis": 1},
        "Contrasts": {name: [{name: 1.0}] for name in conditions},
        "Terms": {},
        "Atlas": None,
        "Sources": None,
        "Links": {},
    }
