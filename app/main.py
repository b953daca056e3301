"""What `panel serve app` runs, once for each visitor."""

import sys

from pfdash.host import Host
from pfdash.page import visit

visit(Host.from_arguments(sys.argv[1:])).servable(title="pfengine")
