"""Keeps a docstring's `a, b` as one entry. Griffe splits it, and gives b the default of a."""

from itertools import groupby

import griffe


class GroupedParameters(griffe.Extension):
    def on_object(self, *, obj, **_):
        for section in obj.docstring.parsed if obj.docstring else ():
            if section.kind is griffe.DocstringSectionKind.parameters:
                # The signature above them has the types and the defaults.
                section.value = [
                    griffe.DocstringParameter(", ".join(x.name for x in group), description=text)
                    for text, group in groupby(section.value, key=lambda x: x.description)
                ]
