"""Two habits of our docstrings, for the parser of mkdocstrings.

Several names may share an entry, as in `lower, upper: The default bounds.` A section `Example:` holds plain code.
"""

import re

import griffe

NAMES = re.compile(r"^ +\w+(?:, \**\w+)+(?=: )", re.MULTILINE)
EXAMPLE = re.compile(r"^Example:\n((?: .*\n?)+)", re.MULTILINE)


class DocstringStyle(griffe.Extension):
    def on_instance(self, *, obj, **_):
        if obj.docstring:
            # Griffe takes what follows a plain space for a type.
            text = NAMES.sub(lambda names: names[0].replace(", ", ",\xa0"), obj.docstring.value)
            obj.docstring.value = EXAMPLE.sub(r"Examples:\n    ```python\n\1\n    ```\n", text)
