"""`python -m dit_kernels run`: an unchanged script under the process's switch."""

import argparse
import importlib.util
import json
import os
import runpy
import sys
from pathlib import Path

from ._process import Enabled, enable
from ._report import DetailedReport

_EXAMPLES = """examples:
  python -m dit_kernels run generate.py --task t2v-A14B --prompt "A cat"
  python -m dit_kernels run --max-error 0.05 --compare --plot gain.png generate.py
  torchrun --nproc_per_node 4 -m dit_kernels run --report report.json generate.py"""


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="python -m dit_kernels run",
        description="Runs a Python script with its attention on dit_kernels, and reports at the end.",
        epilog=_EXAMPLES,
        formatter_class=argparse.RawDescriptionHelpFormatter,
        allow_abbrev=False,
    )
    add = parser.add_argument
    add("--method", help="auto by default; or dense, cluster or pisa")
    add("--max-error", type=float, metavar="E", help="the relative L1 error of each call, by default 0.02")
    add("--density", type=float, metavar="D", help="the share computed exactly, in place of an error")
    add("--precision", choices=["full", "int8"], help="by default the method chooses")
    add("--text-before", type=int, metavar="N", help="exact tokens at the start of each sequence")
    add("--text-after", type=int, metavar="N", help="exact tokens at the end of each sequence")
    add("--max-workspace", type=int, metavar="BYTES", help="the most scratch memory that a call may take")
    add("--min-tokens", type=int, metavar="N", help="leave shorter calls alone; by default a table decides")
    add(
        "--no-stand-ins",
        action="store_true",
        help="do not offer flash_attn or sageattention if not installed",
    )
    add("--compare", action="store_true", help="measure error and speed-up against the replaced kernel")
    add("--save-qkv", type=Path, metavar="FILE", help="save one call's q, k and v for `ditk compare`")
    add("--save-at", type=int, nargs=2, metavar=("LAYER", "STEP"), help="which call that is, by default 0 0")
    add("--report", type=Path, metavar="FILE", help="write the report as JSON")
    add("--plot", type=Path, metavar="FILE", help="compare, and draw the result with matplotlib")
    add("-m", dest="is_module", action="store_true", help="SCRIPT is the name of a module")
    add("script", metavar="SCRIPT")
    add("arguments", metavar="ARG", nargs=argparse.REMAINDER, help="the script's own arguments")
    return parser


def main(argv: list[str]) -> int:
    parser = _parser()
    given = parser.parse_args(argv)
    # The script may run for an hour, and may change the working directory.
    report, plot, qkv = (_output(parser, path) for path in (given.report, given.plot, given.save_qkv))
    if not given.is_module and not os.path.exists(given.script):
        parser.error(f"there is no script {given.script}")
    if plot is not None and importlib.util.find_spec("matplotlib") is None:
        parser.error("--plot needs matplotlib, which is not installed")
    names = ("max_error", "density", "precision", "text_before", "text_after", "max_workspace", "min_tokens")
    options = {name: value for name in (*names, "save_at") if (value := getattr(given, name)) is not None}
    options |= {"compare": given.compare or plot is not None, "save_qkv": qkv}
    try:
        switch = enable(given.method, stand_ins=not given.no_stand_ins, **options)
    except (ValueError, TypeError, ImportError) as error:
        parser.error(str(error))

    # argparse drops a "--" that follows the script.
    first = len(argv) - len(given.arguments)
    sys.argv = [given.script, *argv[first - (argv[first - 1] == "--") :]]
    try:
        if given.is_module:
            runpy.run_module(given.script, run_name="__main__", alter_sys=True)
        else:
            sys.path[0] = os.path.dirname(os.path.realpath(given.script))
            runpy.run_path(given.script, run_name="__main__")
    finally:
        _finish(switch, report, plot)
    return 0


def _output(parser: argparse.ArgumentParser, path: Path | None) -> Path | None:
    """Where this process writes: under `torchrun`, every rank but the first adds its number to the name."""
    if path is None:
        return None
    if path.is_dir() or not path.absolute().parent.is_dir():
        parser.error(
            f"cannot write {path}: {'it is a folder' if path.is_dir() else 'its folder does not exist'}"
        )
    rank = os.environ.get("RANK", "0")
    return (path if rank == "0" else path.with_stem(f"{path.stem}-{rank}")).absolute()


def _finish(switch: Enabled, report_file: Path | None, plot_file: Path | None) -> None:
    report = switch.report(detailed=True)
    assert isinstance(report, DetailedReport)
    print(report, file=sys.stderr)
    if report_file is not None:
        report_file.write_text(json.dumps(report, indent=2) + "\n")
    if plot_file is not None and "comparisons" in report:
        report.plot(plot_file)
    switch.disable()
