"""Print the files in which a test was skipped, from pytest's report in the form xunit1."""

import sys
from xml.etree import ElementTree

cases = ElementTree.parse(sys.argv[1]).iterfind(".//testcase[skipped]")
sys.stdout.writelines(sorted({case.attrib["file"] + "\n" for case in cases}))
