"""``python -m scgenot`` is the ``scgenot`` command."""

import sys

from scgenot.cli import main

if __name__ == "__main__":
    sys.exit(main())
