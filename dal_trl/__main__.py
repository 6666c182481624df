"""`python -m dal_trl`, which is also how `accelerate launch` and torchrun start a command."""

import sys

from dal_trl.cli import main

if __name__ == "__main__":
    sys.exit(main())
