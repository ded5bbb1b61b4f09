"""Attention, whose fused kernels have neither a second derivative nor a batching rule."""

import math

import torch
import torch.nn.functional as F
from torch import Tensor

from .entries import Table, opened


def scaled_dot_product_attention(
    query: Tensor,
    key: Tensor,
    value: Tensor,
    attn_mask: Tensor | None = None,
    dropout_p: float = 0.0,
    is_causal: bool = False,
    scale: float | None = None,
    enable_gqa: bool = False,
) -> Tensor:
    """Queries (..., L, E), keys (..., S, E) and values (..., S, V) give (..., L, V)."""
    if enable_gqa:
        key, value = (x.repeat_interleave(query.shape[-3] // x.shape[-3], -3) for x in (key, value))
    scores = query @ key.mT * (query.shape[-1] ** -0.5 if scale is None else scale)
    if is_causal:
        future = torch.ones(scores.shape[-2:], dtype=torch.bool, device=scores.device).triu(1)
        scores = scores.masked_fill(future, -math.inf)
    weights = scores.softmax(-1) if attn_mask is None else _masked_softmax(scores, attn_mask)
    return (F.dropout(weights, dropout_p) if dropout_p else weights) @ value


def _masked_softmax(scores: Tensor, mask: Tensor) -> Tensor:
    """`mask` is True where a key is seen, or is added. A query that sees none gets zero weights."""
    if mask.dtype == torch.bool:
        mask = torch.where(mask, 0.0, -math.inf)
    blind = (mask == -math.inf).all(-1, keepdim=True)
    return (scores + mask.masked_fill(blind, 0.0)).softmax(-1) * ~blind


PLAIN: Table = {
    **opened(F.multi_head_attention_forward),
    F.scaled_dot_product_attention: scaled_dot_product_attention,
}
