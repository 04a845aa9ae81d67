"""Write diffusers' models and results into the folder given, for tests/models/diffusers to compare with."""

import sys
from pathlib import Path

import diffusers
import flux_cases
import next_dit_cases
import t5_cases
import torch
import transformers

if __name__ == "__main__":
    diffusers.logging.set_verbosity_error()
    transformers.logging.set_verbosity_error()
    transformers.logging.disable_progress_bar()
    torch.set_num_threads(1)
    torch.set_grad_enabled(False)
    torch.manual_seed(0)
    next_dit_cases.write(Path(sys.argv[1]))
    flux_cases.write(Path(sys.argv[1]))
    t5_cases.write(Path(sys.argv[1]))
