"""The group report's section on null maps, which is the participants' own."""

from bidsbayes.report.sections.nulls import TITLE, checks, headlines, methods, results

__all__ = ["TITLE", "checks", "headlines", "methods", "results"]
