"""The decompositions, each an analysis of its own."""
