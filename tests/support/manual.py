import re
import shlex

from fourwire.cli import main

BLOCK = re.compile(r"^```(python|sh)\n(.*?)^```", re.DOTALL | re.MULTILINE)


def run_page(page):
    """Its Python blocks, as one program, and the `fourwire` commands between them."""
    namespace = {"__name__": "manual"}
    for language, code in BLOCK.findall(page.read_text(encoding="utf-8")):
        if language == "python":
            exec(compile(code, page.name, "exec"), namespace)
            continue
        for line in code.replace("\\\n", " ").splitlines():
            if line.startswith("fourwire "):
                assert main(shlex.split(line, comments=True)[1:]) == 0, line
