"""``python -m bidsbayes``."""

import sys

from bidsbayes.cli import main

sys.exit(main())
