"""One small random model of each family, with inputs as its pipeline gives them."""

import diffusers as D
import torch

HEADS = {"num_attention_heads": 2, "attention_head_dim": 16}
TEXT, SIDE = 10, 12


def padded(dtype=torch.bool):
    return (torch.arange(TEXT) < torch.tensor([[6], [TEXT]])).to(dtype)


def text():
    return torch.randn(2, TEXT, 16)


def flux_inputs(axes=3):
    ids = torch.cartesian_prod(*map(torch.arange, (1, SIDE, SIDE, 1)[:axes])).float()
    return {
        "hidden_states": torch.randn(2, SIDE * SIDE, 4),
        "encoder_hidden_states": text(),
        "timestep": torch.tensor([0.5, 0.5]),
        "img_ids": ids,
        "txt_ids": torch.zeros(TEXT, axes),
    }


def video_inputs(channels=4):
    return {
        "hidden_states": torch.randn(2, channels, 3, SIDE, 16),
        "encoder_hidden_states": text(),
        "timestep": torch.tensor([500, 500]),
    }


FLUX = {"in_channels": 4, "num_layers": 1, "num_single_layers": 1, "joint_attention_dim": 16, **HEADS}
WAN = {"in_channels": 4, "out_channels": 4, "text_dim": 16, "freq_dim": 16, "ffn_dim": 32, **HEADS}
WAN |= {"num_layers": 2, "rope_max_seq_len": 32}


def flux():
    model = D.FluxTransformer2DModel(**FLUX, pooled_projection_dim=16, axes_dims_rope=(4, 4, 8))
    return model, {**flux_inputs(), "pooled_projections": torch.randn(2, 16)}


def flux2():
    model = D.Flux2Transformer2DModel(**FLUX, axes_dims_rope=(4, 4, 4, 4), timestep_guidance_channels=16)
    return model, {**flux_inputs(4), "guidance": torch.ones(2)}


def chroma(dtype=torch.float32):
    sizes = {"approximator_num_channels": 8, "approximator_hidden_dim": 8, "approximator_layers": 1}
    model = D.ChromaTransformer2DModel(**FLUX, **sizes, axes_dims_rope=(4, 4, 8))
    mask = torch.cat([padded(dtype), torch.ones(2, SIDE * SIDE, dtype=dtype)], 1)
    return model, {**flux_inputs(), "attention_mask": mask}


def chroma_with_flags():
    return chroma(torch.bool)


def wan21():
    model = D.WanTransformer3DModel(**WAN, image_dim=8, added_kv_proj_dim=32)
    images = {
        "encoder_hidden_states": torch.randn(2, 512, 16),
        "encoder_hidden_states_image": text()[..., :8],
    }
    return model, {**video_inputs(), **images}


def wan22():
    return D.WanTransformer3DModel(**WAN), {**video_inputs(), "timestep": torch.full((2, 144), 500.0)}


def vace():
    model = D.WanVACETransformer3DModel(**WAN, vace_layers=[0], vace_in_channels=6)
    return model, {**video_inputs(), "control_hidden_states": video_inputs(6)["hidden_states"]}


def qwen():
    sizes = {"in_channels": 4, "out_channels": 1, "num_layers": 2, "joint_attention_dim": 16}
    model = D.QwenImageTransformer2DModel(**sizes, **HEADS, axes_dims_rope=(4, 4, 8))
    inputs = {name: value for name, value in flux_inputs().items() if not name.endswith("ids")}
    return model, {**inputs, "encoder_hidden_states_mask": padded(), "img_shapes": [[(1, SIDE, SIDE)]] * 2}


def z_image():
    sizes = {
        "dim": 32,
        "n_layers": 1,
        "n_refiner_layers": 1,
        "n_heads": 2,
        "n_kv_heads": 2,
        "cap_feat_dim": 16,
    }
    model = D.ZImageTransformer2DModel(in_channels=4, **sizes, axes_dims=[4, 4, 8], axes_lens=[128, 32, 32])
    for token in (model.x_pad_token, model.cap_pad_token):
        torch.nn.init.normal_(token)
    images, captions = list(torch.randn(2, 4, 1, 24, 24)), [torch.randn(n, 16) for n in (6, 40)]
    return model, {"x": images, "t": torch.tensor([0.5, 0.5]), "cap_feats": captions}


def hunyuan():
    layers = {"num_layers": 1, "num_single_layers": 1, "num_refiner_layers": 1, "rope_axes_dim": (4, 4, 8)}
    sizes = {"in_channels": 4, "out_channels": 4, "text_embed_dim": 16, "pooled_projection_dim": 16}
    more = {"encoder_attention_mask": padded(), "pooled_projections": torch.randn(2, 16)}
    model = D.HunyuanVideoTransformer3DModel(**layers, **sizes, **HEADS)
    return model, {**video_inputs(), **more, "guidance": torch.ones(2)}


def ltx():
    sizes = {"in_channels": 4, "out_channels": 4, "cross_attention_dim": 32, "caption_channels": 16}
    inputs = {**video_inputs(), "hidden_states": torch.randn(2, 144, 4), "encoder_attention_mask": padded()}
    model = D.LTXVideoTransformer3DModel(**sizes, **HEADS, num_layers=2)
    return model, {**inputs, "num_frames": 3, "height": 6, "width": 8}


def cogvideox():
    sizes = {"in_channels": 3, "out_channels": 3, "time_embed_dim": 8, "text_embed_dim": 16, "num_layers": 2}
    sample = {"sample_width": 16, "sample_height": SIDE, "sample_frames": 9, "max_text_seq_length": TEXT}
    return D.CogVideoXTransformer3DModel(**sizes, **sample, **HEADS), video_inputs(3)


def image_inputs():
    return {"encoder_hidden_states": text(), "timestep": torch.tensor([500, 500])}, torch.randn(2, 4, 24, 24)


def sd3():
    sizes = {"joint_attention_dim": 16, "caption_projection_dim": 32, "pooled_projection_dim": 16}
    layers = {"num_layers": 2, "dual_attention_layers": (0,), "pos_embed_max_size": 16}
    model = D.SD3Transformer2DModel(24, in_channels=4, out_channels=4, **sizes, **layers, **HEADS)
    inputs, latents = image_inputs()
    return model, {**inputs, "hidden_states": latents, "pooled_projections": torch.randn(2, 16)}


def sdxl():
    model = D.UNet2DConditionModel(
        down_block_types=("DownBlock2D", "CrossAttnDownBlock2D"),
        up_block_types=("CrossAttnUpBlock2D", "UpBlock2D"),
        block_out_channels=(8, 32),
        layers_per_block=1,
        norm_num_groups=4,
        attention_head_dim=(1, 2),
        cross_attention_dim=16,
        use_linear_projection=True,
        addition_embed_type="text_time",
        addition_time_embed_dim=4,
        projection_class_embeddings_input_dim=40,
    )
    inputs, latents = image_inputs()
    added = {"text_embeds": torch.randn(2, 16), "time_ids": torch.ones(2, 6)}
    return model, {**inputs, "sample": latents, "timestep": 500, "added_cond_kwargs": added}


# Each with its calls of self-attention over the image, and the reasons for its other calls.
CROSS = "cross-attention"
MODELS = {
    flux: (2, {}),
    flux2: (2, {}),
    chroma: (2, {}),
    chroma_with_flags: (2, {}),
    wan21: (2, {CROSS: 4}),
    wan22: (2, {CROSS: 2}),
    vace: (3, {CROSS: 3}),
    qwen: (2, {}),
    z_image: (3, {}),
    hunyuan: (2, {"a short sequence": 1}),
    ltx: (2, {CROSS: 2}),
    cogvideox: (2, {}),
    sd3: (3, {}),
    sdxl: (4, {CROSS: 4}),
}


def run(model, inputs):
    output = model(**inputs, return_dict=False)[0]
    return torch.stack(output) if isinstance(output, list) else output
