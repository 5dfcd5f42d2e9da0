import sys

from csacodes.cli import main

sys.exit(main())
