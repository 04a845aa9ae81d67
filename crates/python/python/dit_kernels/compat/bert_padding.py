"""Packing a padded batch into one run of tokens and back, as `flash_attn.bert_padding` does."""

import torch

__all__ = ["index_first_axis", "pad_input", "unpad_input"]


def index_first_axis(input: torch.Tensor, indices: torch.Tensor) -> torch.Tensor:
    return input.index_select(0, indices)


def unpad_input(
    hidden_states: torch.Tensor, attention_mask: torch.Tensor, unused_mask: torch.Tensor | None = None
) -> tuple[torch.Tensor, torch.Tensor, torch.Tensor, int, torch.Tensor]:
    """From [batch, tokens, ...] and [batch, tokens] flags: the tokens that either mask keeps.

    Their places in the flattened batch follow, then `cu_seqlens`, the longest length, and how many tokens of
    each item `attention_mask` keeps. This waits for the GPU.
    """
    used = attention_mask != 0
    kept = used if unused_mask is None else used | (unused_mask != 0)
    places, lengths = kept.flatten().nonzero()[:, 0], kept.sum(1)
    limits = torch.cat([lengths.new_zeros(1), lengths.cumsum(0)]).int()
    return hidden_states.flatten(0, 1)[places], places, limits, int(lengths.max()), used.sum(1).int()


def pad_input(hidden_states: torch.Tensor, indices: torch.Tensor, batch: int, seqlen: int) -> torch.Tensor:
    """Puts packed tokens back in their places, with zeros for the padding."""
    padded = hidden_states.new_zeros(batch * seqlen, *hidden_states.shape[1:])
    return padded.index_copy_(0, indices, hidden_states).unflatten(0, (batch, seqlen))
