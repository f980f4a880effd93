"""Lets several names share an entry of a docstring, as in `lower, upper: The default bounds.`"""

import re

import griffe

NAMES = re.compile(r"^ +\w+(?:, \**\w+)+(?=: )", re.MULTILINE)


class SharedEntries(griffe.Extension):
    def on_instance(self, *, obj, **_):
        if obj.docstring:  # Griffe takes what follows a plain space for a type
            obj.docstring.value = NAMES.sub(lambda names: names[0].replace(", ", ",\xa0"), obj.docstring.value)
