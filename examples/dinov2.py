"""A model that knows nothing of dit_kernels: DINOv2 looks at a photograph, as 4,097 tokens.

pip install torch transformers matplotlib
python -m dit_kernels run --compare examples/dinov2.py
"""

import numpy as np
import torch
from matplotlib import cbook
from PIL import Image
from transformers import AutoModel

device, dtype = ("cuda", torch.float16) if torch.cuda.is_available() else ("cpu", torch.float32)
model = AutoModel.from_pretrained("facebook/dinov2-small").to(device, dtype)
photograph = Image.open(str(cbook.get_sample_data("grace_hopper.jpg", asfileobj=False))).resize((896, 896))
pixels = (torch.tensor(np.array(photograph)).permute(2, 0, 1)[None] / 255 - 0.45) / 0.225

with torch.no_grad():
    features = model(pixels.to(device, dtype)).last_hidden_state
print(f"The photograph has {features.shape[1]} tokens of {features.shape[2]} features.")
