import sys

from sa_toolkit.cli.main import main

sys.exit(main())
