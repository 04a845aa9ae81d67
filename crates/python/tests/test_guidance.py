"""What the diffusers switch knows of a step: its guidance branches, its noise level, and its text."""

import gc
from contextlib import nullcontext

import pytest
import torch
import zoo
from dit_kernels import attention
from dit_kernels._switch import guidance
from dit_kernels.diffusers import _sparsity, disable, enable


@pytest.fixture
def calls(monkeypatch):
    seen = []
    monkeypatch.setattr(_sparsity, "attention", lambda *a, **k: (seen.append(k), attention(*a, **k))[1])
    return seen


def guided_steps(model, inputs, named=False):
    prompts = {name: torch.randn_like(inputs["encoder_hidden_states"]) for name in ("cond", "uncond")}
    for _step in range(2):
        latents = torch.randn_like(inputs["hidden_states"])
        for name, prompt in prompts.items():
            own = {"hidden_states": latents.clone() if named else latents, "encoder_hidden_states": prompt}
            with model.cache_context(name) if named else nullcontext():
                zoo.run(model, inputs | own)


@pytest.mark.parametrize("named", [False, True])
def test_the_branches_of_a_step_share_a_checked_routing(calls, named):
    model, inputs = zoo.wan22()
    enable(model)
    guided_steps(model, inputs, named)
    assert [call["reuse"] for call in calls] == [None, None, "checked", "checked"] * 2
    assert [call["routing"] for call in calls] == [calls[0]["routing"], calls[1]["routing"]] * 4
    assert calls[0]["routing"] is not calls[1]["routing"]


def test_a_repeated_call_is_no_branch_and_sharing_can_be_switched_off(calls):
    model, inputs = zoo.wan22()
    enable(model)
    assert torch.equal(zoo.run(model, inputs), zoo.run(model, inputs))
    enable(model, share_routings=False)
    guided_steps(model, inputs)
    assert not any(call.get("reuse") for call in calls)


def test_the_routings_are_bounded_and_are_freed(calls, monkeypatch):
    model, inputs = zoo.wan22()
    monkeypatch.setattr(guidance, "_MOST_BYTES", 6000)
    enable(model)
    guided_steps(model, inputs)
    assert ["routing" in call for call in calls] == [True, False] * 4
    disable(model)
    holders = [thing for thing in gc.get_objects() if type(thing) is guidance.Guidance]
    assert not any(calls[0]["routing"] in holder._routings.values() for holder in holders)


def test_the_budget_follows_the_noise_level(calls):
    model, inputs = zoo.wan22()
    enable(model, max_error={1.0: 0.01, 0.8: 0.08})
    for timestep in (1000, 801, 800, 3):
        zoo.run(model, inputs | {"timestep": torch.full((2,), timestep)})
    assert [call["max_error"] for call in calls[::2]] == [0.01, 0.01, 0.08, 0.08]


@pytest.mark.parametrize(
    "declared, text", [({}, (10, 0)), ({"text_after": 7}, (10, 7)), ({"text_before": 0}, (0, 0))]
)
def test_auto_is_told_of_the_text(calls, declared, text):
    model, inputs = zoo.flux()
    enable(model, **declared)
    zoo.run(model, inputs)
    assert {(call["text_before"], call["text_after"]) for call in calls} == {text}
