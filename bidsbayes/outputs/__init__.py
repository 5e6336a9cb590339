"""The one place that knows output names: atomic writes, sidecars and provenance."""
