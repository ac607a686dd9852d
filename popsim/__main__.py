import sys

from popsim.cli import main

sys.exit(main())
