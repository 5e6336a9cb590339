"""``python -m bidsbayes``."""

import sys

from bidsbayes.commands.cli import main

sys.exit(main())
