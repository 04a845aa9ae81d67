"""What an installed wheel must do on any platform, with NumPy alone. Every release runs this."""

import json
import tempfile
from pathlib import Path

import dit_kernels
import numpy as np
from dit_kernels.ecf8 import Checkpoint, compress_file, decompress_file

random = np.random.default_rng(0)
q, k, v = random.standard_normal((3, 1, 2, 300, 64), np.float32)
scores = np.exp(q.astype(float) @ k.swapaxes(2, 3) / 8)
for options in ({"method": "dense"}, {"method": "cluster", "density": 1.0}):
    found = dit_kernels.attention(q, k, v, **options)
    np.testing.assert_allclose(found, scores / scores.sum(3, keepdims=True) @ v, atol=1e-5)

weight = random.standard_normal(100_000).astype(np.float16)
header = json.dumps(
    {"w": {"dtype": "F16", "shape": weight.shape, "data_offsets": [0, weight.nbytes]}}
).encode()
with tempfile.TemporaryDirectory() as folder:
    plain, small, back = (Path(folder, name) for name in ("plain", "smäll", "back"))
    plain.write_bytes(len(header).to_bytes(8, "little") + header + weight.tobytes())
    back.write_text("an older file")
    compress_file(plain, small)
    decompress_file(small, back)
    assert small.stat().st_size < 0.87 * weight.nbytes and back.read_bytes() == plain.read_bytes()
    assert (Checkpoint(small).get_compressed("w").decode(np.empty_like(weight)) == weight).all()
print(f"dit_kernels {dit_kernels.__version__} works")
