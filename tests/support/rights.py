"""The restricted user of the manual."""

import re
import shlex

from support.larder import ROOT

PAGE = (ROOT / "docs/access.md").read_text()
DOCUMENTED = shlex.split(re.search(r"^ACL SETUSER app on >\S+ (.*?)^```", PAGE, re.M | re.S)[1])
