"""Models whose weights stay compressed, against the same models with plain ones."""

import copy
import io
import pickle
from concurrent.futures import ThreadPoolExecutor

import accelerate
import peft
import pytest
import torch
from diffusers import FluxTransformer2DModel, WanTransformer3DModel
from diffusers.hooks import apply_group_offloading
from dit_kernels.ecf8 import compress_file, compress_module, load_into, resident_size
from safetensors.torch import load_file, save_file
from torch import nn

BF16 = torch.bfloat16


class Net(nn.Module):
    """Uses its weights in many ways: tied, outside their module, sliced, and in a convolution."""

    def __init__(self):
        super().__init__()
        self.embed, self.norm = nn.Embedding(300, 256), nn.LayerNorm(256)
        self.blocks = nn.ModuleList(nn.Linear(256, 256) for _ in range(2))
        self.conv, self.fused = nn.Conv1d(256, 256, 1), nn.Parameter(torch.randn(512, 256) / 16)
        self.head = nn.Linear(256, 300, bias=False)
        self.head.weight = self.embed.weight
        self.register_buffer("steps", torch.arange(7))

    def forward(self, tokens):
        x = self.norm(self.embed(tokens + self.steps))
        for block in self.blocks:
            x = x + block(x)
        up, down = self.fused.chunk(2)
        return self.head(self.conv((x @ up.T @ down).T).T)


TOKENS = torch.arange(7)


def unshared(model):
    return {name: tensor.clone() for name, tensor in model.state_dict().items()}


@pytest.fixture
def plain():
    return Net().to(BF16)


@pytest.fixture
def path(plain, tmp_path):
    save_file({name: x for name, x in unshared(plain).items() if name != "head.weight"}, tmp_path / "plain")
    compress_file(tmp_path / "plain", tmp_path / "small")
    return tmp_path / "small"


@pytest.fixture
def small(path):
    with torch.device("meta"):
        return load_into(Net(), path)


def assert_alike(small, plain):
    assert torch.equal(small(TOKENS), plain(TOKENS))
    assert resident_size(small) < 0.8 * resident_size(plain)


def flux():
    model = FluxTransformer2DModel(
        in_channels=8,
        num_layers=1,
        num_single_layers=1,
        attention_head_dim=64,
        num_attention_heads=3,
        joint_attention_dim=16,
        pooled_projection_dim=16,
        axes_dims_rope=(16, 24, 24),
    )
    inputs = {
        "hidden_states": torch.randn(2, 12, 8).to(BF16),
        "encoder_hidden_states": torch.randn(2, 5, 16).to(BF16),
        "pooled_projections": torch.randn(2, 16).to(BF16),
        "img_ids": torch.rand(12, 3),
        "txt_ids": torch.zeros(5, 3),
        "timestep": torch.rand(2),
    }
    return model, lambda model: model(**inputs).sample


def wan():
    model = WanTransformer3DModel(
        num_attention_heads=3,
        attention_head_dim=64,
        in_channels=4,
        out_channels=4,
        text_dim=16,
        ffn_dim=384,
        num_layers=2,
        rope_max_seq_len=32,
    )
    inputs = torch.randn(2, 4, 2, 4, 6).to(BF16), torch.tensor([500, 20]), torch.randn(2, 5, 16).to(BF16)
    return model, lambda model: model(*inputs).sample


@pytest.fixture(params=[flux, wan])
def transformers(request, tmp_path):
    """As `from_pretrained` and `load_into` give them from a sharded folder, and a function to run either."""
    model, run = request.param()
    model.to(BF16).save_pretrained(tmp_path / "plain", max_shard_size="1MB")
    compress_file(tmp_path / "plain", tmp_path / "small")
    with torch.device("meta"):
        small = type(model).from_config(model.load_config(tmp_path / "small"))
    load_into(small, tmp_path / "small", dtype=BF16)
    return small.eval(), type(model).from_pretrained(tmp_path / "plain", torch_dtype=BF16), run


def test_diffusers_models_give_the_same_bits(transformers, tmp_path):
    small, plain, run = transformers
    assert resident_size(small) < 0.8 * resident_size(plain)
    assert torch.equal(run(small), run(plain))
    with torch.inference_mode():
        assert torch.equal(run(small), run(plain))
    small.save_pretrained(tmp_path / "saved")
    assert torch.equal(run(type(plain).from_pretrained(tmp_path / "saved", torch_dtype=BF16)), run(plain))


def test_loras(transformers):
    small, plain, run = transformers
    before, size = run(plain), resident_size(small)
    trained = copy.deepcopy(plain)
    trained.add_adapter(peft.LoraConfig(r=4, target_modules=["to_q", "to_v"], init_lora_weights=False))
    for model in (small, plain):
        model.load_lora_adapter(peft.get_peft_model_state_dict(trained), prefix=None)
    assert torch.equal(run(small), run(plain)) and not torch.equal(run(small), before)
    for step in ("fuse_lora", "unfuse_lora", "fuse_lora", "unload_lora"):
        for model in (small, plain):
            getattr(model, step)()
        assert torch.equal(run(small), run(plain)) and not torch.equal(run(small), before)
    assert resident_size(small) < 1.01 * size


@pytest.mark.parametrize("level", ["block_level", "leaf_level", "disk"])
def test_group_offload(transformers, tmp_path, level):
    small, plain, run = transformers
    options = {"offload_to_disk_path": str(tmp_path / "disk")} if level == "disk" else {"offload_type": level}
    size = resident_size(small)
    apply_group_offloading(small, torch.device("cpu"), num_blocks_per_group=1, **options)
    assert all(torch.equal(run(small), run(plain)) for _ in range(2))
    assert level == "disk" or resident_size(small) == size


def test_cpu_offload(small, plain):
    whole, hook = accelerate.cpu_offload_with_hook(copy.deepcopy(small), "cpu")
    assert_alike(whole, plain)
    hook.offload()
    assert_alike(whole, plain)
    accelerate.cpu_offload(small, torch.device("cpu"))
    assert small.blocks[0].weight.is_meta
    assert all(torch.equal(small(TOKENS), plain(TOKENS)) for _ in range(2))


def test_assigning_data_moves_the_payload(small, plain):
    weight, other = small.blocks[0].weight, small.blocks[1].weight
    for value in (other.data, plain.blocks[1].weight.data):
        weight.data = value
        assert torch.equal(weight, plain.blocks[1].weight)


def test_casts_round_as_plain_ones_do(small, plain):
    size = resident_size(small)
    for dtype in (torch.float32, torch.float16, torch.float64, torch.float8_e5m2, BF16):
        for model in (small, plain):
            model.to("cpu", dtype)
        assert small.fused.dtype == dtype and torch.equal(small.fused.float(), plain.fused.float())
        assert resident_size(small) < 1.05 * size
    assert_alike(small, plain)
    assert small.head.weight is small.embed.weight
    assert small.to("meta")(TOKENS.to("meta")).shape == (7, 300)


def test_copies_and_pickles_are_independent(small, plain):
    file = io.BytesIO()
    torch.save(small, file)
    assert file.tell() < 0.8 * resident_size(plain)
    file.seek(0)
    for twin in (
        copy.deepcopy(small),
        pickle.loads(pickle.dumps(small)),
        torch.load(file, weights_only=False),
    ):
        assert_alike(twin, plain)
        assert twin.head.weight is twin.embed.weight and isinstance(twin.fused, nn.Parameter)
        twin.fused.zero_()
    assert_alike(small, plain)


def test_state_dicts(small, plain, tmp_path):
    state = small.state_dict()
    torch.testing.assert_close(state, plain.state_dict(), atol=0, rtol=0)
    torch.save(state, tmp_path / "state.pt")
    del state["head.weight"]
    save_file(state, tmp_path / "state.safetensors")
    for saved in (state, torch.load(tmp_path / "state.pt"), load_file(tmp_path / "state.safetensors")):
        for model in (Net().to(BF16), compress_module(Net().to(BF16))):
            size = resident_size(model)
            model.load_state_dict(saved, strict=False)
            assert torch.equal(model(TOKENS), plain(TOKENS)) and resident_size(model) < 1.01 * size


def test_writes_reach_the_weight(small, plain):
    for model in (small, plain):
        model.fused[3] = 1
        model.fused.data.T[5:9].mul_(2)
        model.state_dict()["conv.weight"].neg_()
        torch.add(model.blocks[0].weight, 1e-2, out=model.blocks[1].weight)
    assert_alike(small, plain)


def test_gradients(small, plain):
    with torch.enable_grad():
        for model in (small, plain):
            model(TOKENS).sum().backward()
            torch.optim.SGD(model.parameters(), 1e-4).step()
    assert torch.equal(small.norm.weight.grad, plain.norm.weight.grad)
    assert_alike(small, plain)


def test_compile_and_export(small, plain):
    compiled = torch.compile(small, fullgraph=True, backend="aot_eager")
    assert torch.equal(compiled(TOKENS), plain(TOKENS))
    small.to("cpu")
    for model in (small, plain):
        model.fused.data = model.fused.data / 2
    compress_module(small)
    with torch.compiler.set_stance("fail_on_recompile"):
        assert torch.equal(compiled(TOKENS), plain(TOKENS))
    assert torch.equal(torch.export.export(small, (TOKENS,)).module()(TOKENS), plain(TOKENS))


def test_one_graph_serves_all_layers():
    plain = nn.Sequential(*(nn.Linear(256, 256) for _ in range(12))).to(BF16)
    for number, layer in enumerate(plain):
        layer.weight[:number] = 0
    small, x = compress_module(copy.deepcopy(plain)), torch.randn(3, 256).to(BF16)
    run = torch.compile(lambda layer: layer(x), fullgraph=True, backend="aot_eager")
    run(small[0])
    with torch.compiler.set_stance("fail_on_recompile"):
        assert all(torch.equal(run(ours), theirs(x)) for ours, theirs in zip(small, plain, strict=True))


def test_a_buffer_is_shared_only_when_it_is_free():
    plain = nn.Sequential(*(nn.Linear(1024, 600, bias=False) for _ in range(4))).to(BF16)
    small = compress_module(copy.deepcopy(plain))
    assert len({layer.weight.decode().data_ptr() for layer in small}) == 1
    kept = small[0].weight.decode()[1:]
    with ThreadPoolExecutor(4) as pool:
        assert all(pool.map(lambda n: torch.equal(small[n % 4].weight, plain[n % 4].weight), range(40)))
    assert torch.equal(kept, plain[0].weight[1:])


def test_a_model_with_values_keeps_its_types(path, plain):
    for source in (path, path.with_name("plain")):
        assert_alike(load_into(Net(), source), copy.deepcopy(plain).float())


@pytest.mark.filterwarnings("ignore:.*is float32")
def test_compressing_in_place(plain):
    for dtype, limit in [(BF16, 0.76), (torch.float16, 0.95), (torch.float32, 1)]:
        wide = Net().to(dtype)
        small = compress_module(copy.deepcopy(wide))
        assert torch.equal(small(TOKENS), wide(TOKENS)) and resident_size(small) <= limit * resident_size(
            wide
        )
    with pytest.raises(ValueError, match="on the meta device"):
        compress_module(plain.to("meta"))


def load_fp8(folder, rows, extras, model=None, **options):
    weight = (80 * torch.randn(rows, 300)).to(torch.float8_e4m3fn)
    save_file({"weight": weight, "bias": torch.zeros(rows).to(BF16), **extras}, folder / "fp8")
    return weight.float(), load_into(model or nn.Linear(300, rows, device="meta"), folder / "fp8", **options)


@pytest.mark.parametrize("rows", [2, 400])
@pytest.mark.parametrize("spelling", ["weight_scale", "scale_weight", "weight_scale_inv"])
def test_scales(tmp_path, spelling, rows):
    by_row, by_block = torch.rand(rows, 1), torch.rand(-(-rows // 128), 3)
    blocks = torch.kron(by_block, torch.ones(128, 128))[:rows, :300]
    for scale, factor in [
        (torch.tensor(0.3), 0.3),
        (by_row, by_row),
        (by_row[:, 0], by_row),
        (by_block, blocks),
    ]:
        notes = {"input_scale": torch.ones(()), "scaled_fp8": torch.zeros(0)}
        with pytest.warns(UserWarning, match="does not use the stored input_scale, scaled_fp8"):
            weight, layer = load_fp8(tmp_path, rows, {spelling: scale, **notes})
        assert torch.equal(layer.weight, (weight * factor).to(BF16))
        assert rows == 2 or resident_size(layer) < weight.numel()


@pytest.mark.filterwarnings("ignore:.*input_scale")
def test_a_scale_is_never_dropped_or_applied_twice(tmp_path):
    for extras, cause in [
        ({"weight_scale": torch.ones(7)}, "weight_scale is F32 of shape"),
        ({"weight_scale": torch.ones((), dtype=torch.uint8)}, "weight_scale is U8"),
        ({"scale": torch.ones(())}, '"scale": it is not understood'),
        ({"weight_scale": torch.ones(()), "weight_scale_2": torch.ones(())}, "weight_scale_2"),
    ]:
        with pytest.raises(ValueError, match=cause):
            load_fp8(tmp_path, 400, extras, strict=False)
    layer = nn.Linear(300, 400)
    layer.register_buffer("weight_scale", torch.zeros(()))
    weight, _ = load_fp8(
        tmp_path, 400, {"weight_scale": torch.tensor(3.0), "input_scale": torch.ones(())}, layer
    )
    assert torch.equal(layer.weight, weight) and layer.weight_scale == 3


def test_a_failure_leaves_the_model_as_it_was(path):
    def interrupt(done, total):
        if done == total:
            raise KeyboardInterrupt

    model = Net()
    before = model(TOKENS)
    with pytest.raises(KeyboardInterrupt):
        load_into(model, path, progress=interrupt)
    model.extra = nn.Linear(1, 1)
    with pytest.raises(ValueError, match="it lacks extra.weight, extra.bias"):
        load_into(model, path)
    assert torch.equal(model(TOKENS), before)
    load_into(model, path, strict=False)
    assert not torch.equal(model(TOKENS), before)

    with pytest.raises(ValueError, match="no place for blocks.0.bias"):
        load_into(nn.Identity(), path)
    model.norm = nn.LayerNorm(3)
    with pytest.raises(ValueError, match=r"norm.weight has shape \[256\], expected \[3\]"):
        load_into(model, path, strict=False)
    model = Net()
    model.register_buffer("table", torch.ones(3, device="meta"), persistent=False)
    with pytest.raises(ValueError, match="table is on the meta device"):
        load_into(model, path)
