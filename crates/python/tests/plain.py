"""Each method in plain PyTorch and float64, on [batch, heads, tokens, channels], with text first."""

import math

import torch
import torch.nn.functional as F


def logits(q, k):
    return q @ k.mT / math.sqrt(q.shape[-1])


def masked(q, k, v, allowed):
    return logits(q, k).masked_fill(~allowed, -math.inf).softmax(-1) @ v


def pooled(x, size, reduce=torch.mean):
    return torch.stack([reduce(run, -2) for run in x.split(size, -2)], -2)


def spread_out(x, size, length, dim):
    return x.repeat_interleave(size, dim).narrow(dim, 0, length)


def by_token(blocks, block, queries, keys):
    return spread_out(spread_out(blocks, block, queries, -2), block, keys, -1)


def with_text(kept, text, block):
    kept, count = kept.clone(), math.ceil(text / block)
    kept[..., :count, :] = kept[..., :count] = True
    return kept


def top_k(scores, density, text, block):
    forced = math.ceil(text / block)
    best = scores[..., forced:].topk(max(1, int(density * (scores.shape[-1] - forced)))).indices + forced
    return with_text(torch.zeros_like(scores, dtype=torch.bool).scatter(-1, best, True), text, block)


def block_masses(fine_logits, parts):
    return pooled(pooled(fine_logits.softmax(-1), parts, torch.sum).mT, parts, torch.sum).mT


def with_tail(q, k, v, kept, group, centroid_logits, centroid_values, correction):
    """Exact blocks of 64 and the other blocks' centroids, in one softmax."""
    tokens = q.shape[-2]
    exact = logits(q, k).masked_fill(~by_token(kept, 64, tokens, tokens), -math.inf)
    covered = spread_out(spread_out(kept, 64, tokens, -2), 64 // group, centroid_logits.shape[-1], -1)
    weights = torch.cat([exact, centroid_logits.masked_fill(covered, -math.inf)], -1).softmax(-1)
    return weights @ torch.cat([v, centroid_values], -2) + weights[..., tokens:].sum(-1, True) * correction


def pisa_blocks(q, k, density, text):
    return top_k(logits(pooled(q, 64), pooled(k, 64)), density, text, 64)


def pisa(q, k, v, density, text=0, kept=None):
    tokens, means = k.shape[-2], pooled(k, 64)
    sizes = pooled(torch.ones(tokens, 1), 64, torch.sum).double()
    moment = (k - spread_out(means, 64, tokens, -2)).mT @ v / tokens
    kept = pisa_blocks(q, k, density, text) if kept is None else kept
    return with_tail(q, k, v, kept, 64, logits(q, means) + sizes.log().T, pooled(v, 64), logits(q, moment.mT))


def reordered(attend, q, k, v, query_order, key_order):
    def take(x, order):
        return x.take_along_dim(order[..., None], -2)

    return take(attend(take(q, query_order), take(k, key_order), take(v, key_order)), query_order.argsort(-1))


def dfsattn(q, k, v, orders, density, text):
    def attend(q, k, v):
        kept = top_k(block_masses(logits(pooled(q, 16), pooled(k, 16)), 8), density, text, 128)
        return masked(q, k, v, by_token(kept, 128, q.shape[-2], k.shape[-2]))

    return reordered(attend, q, k, v, *orders)


def cluster(q, k, v, orders, density, text):
    tokens, scale = q.shape[-2], q.shape[-1] ** -0.5
    places = [(index << 16) + ((index + 1) * 0x9E3779B1 % 2**32 >> 16) for index in range(64)]
    sample = scale * q[..., [text + (place * (tokens - text) >> 22) for place in places], :]
    anchor, variance = sample.mean(-2, True), sample.var(-2, correction=0, keepdim=True)

    def attend(q, k, v):
        def each(x):
            return spread_out(x, 16, tokens, -2)

        share = torch.cat([run.softmax(-2) for run in (k @ anchor.mT).split(16, -2)], -2)
        keys, values = (pooled(share * x, 16, torch.sum) for x in (k, v))
        key_spread = (k - each(keys)) ** 2 @ variance.mT
        spread = pooled(share * key_spread, 16, torch.sum)
        bias = pooled(-share * share.log(), 16, torch.sum) + 0.9 * ((1 + spread).sqrt() - 1)
        sizes = pooled(torch.ones_like(share), 16, torch.sum)
        moment = (share * each(sizes / (1 + spread)) * (k - each(keys))).mT @ v / tokens
        error = pooled(key_spread, 16) * pooled((v - each(values)).square().sum(-1, True), 16)
        kept = top_k(
            block_masses(logits(pooled(q, 16), keys) + (bias + error.log()).mT, 4), density, text, 64
        )
        return with_tail(q, k, v, kept, 16, logits(q, keys) + bias.mT, values, (scale * q - anchor) @ moment)

    return reordered(attend, q, k, v, *orders)


def prism(q, k, v, top_p, axes, text):
    """With interleaved rotary pairs."""
    means = pooled(q, 128), pooled(k, 128)
    place = torch.cat([torch.arange(channels) // 2 for channels in axes])
    pairs = torch.cat([torch.full((channels,), channels // 2) for channels in axes])
    kept = torch.eye(means[0].shape[-2], dtype=torch.bool)
    for band in (2 * place < pairs, place >= pairs // 4):
        temperature = math.sqrt(band.double().mean())
        for x in means:
            temperature *= (
                x[..., band].square().mean((-2, -1), True) / x.square().mean((-2, -1), True)
            ).sqrt()
        mass = (logits(means[0][..., band], means[1][..., band]) / temperature).softmax(-1)
        ahead = (mass[..., None, :] * (mass[..., None, :] > mass[..., None])).sum(-1)
        kept = kept | (ahead < top_p)
    return masked(q, k, v, by_token(with_text(kept, text, 128), 128, q.shape[-2], k.shape[-2]))


def tile(q, k, v, grid, references, text):
    frame = torch.arange(grid[0]).repeat_interleave(grid[1] * grid[2])
    shared = torch.isin(frame, torch.tensor(references))
    return masked(
        q, k, v, F.pad((frame[:, None] == frame) | shared | shared[:, None], (text, 0, text, 0), value=True)
    )


def npa(q, k, v, grid, window, text):
    def along(length, side):
        place = torch.arange(length)
        start = (place // (side // 2) * (side // 2) - side // 4).clamp(0, length - side)[:, None]
        return (place >= start) & (place < start + side)

    allowed = torch.kron(along(grid[1], window[0]), along(grid[2], window[1]))
    return masked(q, k, v, F.pad(allowed, (text, 0, text, 0), value=True))


def rows(q, k, v, cache, fraction, text):
    """Refreshes the rows of `cache` whose query has drifted most. It ignores age, so runs must be short."""
    out = logits(q, k).softmax(-1) @ v
    if cache:
        drift = (q - cache["q"]).norm(dim=(1, 3)) / (cache["q"].norm(dim=(1, 3)) + 1e-6)
        drift[:, :text] = math.inf
        best = drift.topk(math.ceil(fraction * q.shape[2])).indices
        chosen = torch.zeros_like(drift, dtype=torch.bool).scatter(-1, best, True)[:, None, :, None]
        q, out = q.where(chosen, cache["q"]), out.where(chosen, cache["out"])
    cache.update(q=q, out=out)
    return out
