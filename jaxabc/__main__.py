import sys

from jaxabc.cli import main

sys.exit(main())
