"""Loading libraries leaves Python's garbage collector as it was."""

import gc
import sys
import weakref
from types import ModuleType

from jaxmort.collector import loading


class Cycle:
    def __init__(self):
        self.itself = self


def test_garbage_from_before_an_import_is_still_collected(monkeypatch):
    dropped = weakref.ref(Cycle())
    with loading():
        monkeypatch.setitem(sys.modules, "a_new_module", ModuleType("a_new_module"))
    assert (gc.isenabled(), gc.get_freeze_count()) == (True, 0)
    gc.collect()
    assert dropped() is None
