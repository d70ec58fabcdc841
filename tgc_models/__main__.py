"""``python -m tgc_models`` is the tgc-models command."""

import sys

from .cli.main import main

if __name__ == "__main__":
    sys.exit(main())
