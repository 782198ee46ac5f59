"""xinv beside its peers."""

import sys
from pathlib import Path

ROOT = Path(__file__).parents[1]

# A bare checkout has xinv beside this package, but its back ends a folder down.
if str(ROOT / "backends") not in sys.path:
    sys.path.insert(0, str(ROOT / "backends"))
