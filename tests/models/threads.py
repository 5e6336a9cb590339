"""A decorator for tests of many small fits, where threads spend longer waiting for one another than working."""

from bidsbayes.parallel import threads

one_thread = threads(1)
