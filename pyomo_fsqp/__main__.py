"""`python -m pyomo_fsqp` is the `fsqp` command."""

import sys

from pyomo_fsqp.cli import main

if __name__ == "__main__":
    sys.exit(main())
