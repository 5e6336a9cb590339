"""The analyses that `common.registry` names, and all their settings."""

from pkgutil import resolve_name

from bidsbayes.analyses.base import Analysis
from bidsbayes.analyses.priors import POSTERIOR_SECTIONS
from bidsbayes.common.kinds import Section
from bidsbayes.common.registry import REGISTRY
from bidsbayes.common.sections import SHARED
from bidsbayes.common.settings import Settings

ANALYSES: dict[str, Analysis] = {
    name: resolve_name(f"bidsbayes.analyses.{entry.analysis}") for name, entry in REGISTRY.items()
}
GROUP_ANALYSES = {name: analysis.group for name, analysis in ANALYSES.items() if analysis.group}

_OWN = [analysis.settings for analysis in ANALYSES.values() if analysis.settings]
SECTIONS: list[type[Section]] = list(dict.fromkeys([*SHARED, *POSTERIOR_SECTIONS, *_OWN]))
SETTINGS = [setting for section in SECTIONS for setting in section.declared()]
DEFAULTS = Settings().only(SECTIONS)
