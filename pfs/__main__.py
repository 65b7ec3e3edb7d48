import sys

from pfs.cli import main

sys.exit(main())
