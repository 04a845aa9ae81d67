"""`python -m dit_kernels`, and the `ditk` script that the wheel installs."""

import importlib
import signal
import sys
from collections.abc import Iterable

from . import _native


def main() -> int:
    """Runs the command in `sys.argv`, and returns its exit status."""
    words = sys.argv[1:]
    if words == ["help", "run"]:
        words = ["run", "--help"]
    if words[:1] == ["run"]:
        status: int = importlib.import_module("._run", __package__).main(words[1:])
        return status
    # Python would act on Ctrl-C only after the command. No command leaves half a file under its name.
    if signal.getsignal(signal.SIGINT) is signal.default_int_handler:
        signal.signal(signal.SIGINT, signal.SIG_DFL)
    program = "python -m dit_kernels" if __name__ == "__main__" else "ditk"
    return _native.run_command([program, *words], _examine_pytorch)


def _examine_pytorch(only: str) -> Iterable[tuple[str, str, str, float]]:
    """`doctor` calls this only if there is a GPU, since importing PyTorch takes seconds."""
    try:
        from . import _doctor
    except (ImportError, OSError) as error:
        return [("skipped", "PyTorch", f"it cannot be imported: {error}", 0.0)]
    return _doctor.findings(only)


if __name__ == "__main__":
    sys.exit(main())
