"""``python -m torch_letf``, the same command as ``torch-letf``."""

import sys

from torch_letf.studies.cli import main

if __name__ == "__main__":
    sys.exit(main())
