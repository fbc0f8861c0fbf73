"""Print the path of the latest Python that runs here, from the PATH or from pyenv."""

import os
import subprocess
import sys
from pathlib import Path

pyenv = Path(os.environ.get("PYENV_ROOT", Path.home() / ".pyenv"))
folders = [*map(Path, os.get_exec_path()), *pyenv.glob("versions/*/bin")]
found = [path for folder in folders for path in folder.glob("python3.[1-9][0-9]")]
found.sort(key=lambda path: path.name, reverse=True)
works = (p for p in found if not subprocess.run([p, "-V"], capture_output=True).returncode)
print(next(works, sys.executable))
