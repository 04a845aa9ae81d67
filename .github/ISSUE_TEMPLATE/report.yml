name: A bug, or a result from a GPU
description: Something failed, or you ran the kernels on a GPU. Reports of success help us too.
body:
  - type: textarea
    id: doctor
    attributes:
      label: The report of doctor
      description: >-
        Paste the output of `python -m dit_kernels doctor --json`, or of `ditk doctor --json`. It names the version,
        the GPU and the driver, and checks every kernel. If the command fails, paste its error.
      render: text
    validations:
      required: true
  - type: textarea
    id: what-happened
    attributes:
      label: What you ran, and what happened
      description: >-
        Name the model, the size of the picture or video, and your options. Include any warning from dit_kernels
        in full, and say what you expected.
    validations:
      required: true
  - type: textarea
    id: example
    attributes:
      label: A way to repeat it
      description: A short script, a ComfyUI workflow, or a safetensors file with one layer's q, k and v.
