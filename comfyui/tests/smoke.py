"""smoke.py PACK: runs the wheel's smoke test on the wheel that an unzipped pack finds. Needs no ComfyUI."""

import runpy
import sys
from pathlib import Path

pack = Path(sys.argv[1]).resolve()
runpy.run_path(str(pack / "wheel.py"))["provide"](pack)
assert pack in Path(__import__("dit_kernels").__file__).parents
runpy.run_path(str(Path(__file__).resolve().parents[2] / "crates/python/tests/smoke.py"), run_name="__main__")
