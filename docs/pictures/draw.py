"""Redraws the masks and the error-against-time chart: `python3 docs/pictures/draw.py [DITK]`."""

import json
import struct
import subprocess
import sys
import tempfile
from pathlib import Path

HERE = Path(__file__).resolve().parent
SAMPLE = HERE.parent.parent / "data" / "cat.safetensors"
MASKS = {
    "auto": "--density 0.2",
    "dfsattn": "--density 0.2 --block 64",
    "pisa": "--density 0.2",
    "cluster": "--density 0.2",
    "prism": "--top-p 0.5 --block 64",
    "npa": "--window 16,24",
    "tile": "--grid 9,5,67 --reference-frames 0,5",
}


def write_rows_input(path: Path) -> None:
    """Zeros, of which every row of the middle is chosen, and every fourth elsewhere."""
    tokens = 3015
    rows = [row for row in range(tokens) if 1200 <= row < 1800 or row % 4 == 0]
    tensors = [(name, "F32", [tokens, 8], bytes(tokens * 32)) for name in ("q", "k", "v", "cache")]
    tensors.append(("rows", "I32", [len(rows)], struct.pack(f"<{len(rows)}i", *rows)))
    header, data = {}, b""
    for name, dtype, shape, values in tensors:
        header[name] = {"dtype": dtype, "shape": shape, "data_offsets": [len(data), len(data) + len(values)]}
        data += values
    text = json.dumps(header).encode()
    path.write_bytes(struct.pack("<Q", len(text)) + text + data)


def main() -> None:
    ditk = sys.argv[1:] or ["cargo", "run", "--quiet", "--release", "--package", "dit-kernels-cli", "--"]

    def run(command: str, source: Path, flags: str, picture: str) -> None:
        arguments = [
            command,
            str(source),
            "--device",
            "cpu",
            *flags.split(),
            "--picture",
            str(HERE / picture),
        ]
        subprocess.run([*ditk, *arguments], check=True)

    for method, flags in MASKS.items():
        run("attend", SAMPLE, f"--method {method} {flags}", f"{method}.png")
    with tempfile.TemporaryDirectory() as folder:
        write_rows_input(Path(folder) / "rows")
        run("attend", Path(folder) / "rows", "--method rows", "rows.png")
    run("compare", SAMPLE, "--repeat 15 --max-error 0.05", "compare.png")


if __name__ == "__main__":
    main()
