//! The plan's key lengths and fixed orders, on the device.

use super::device::Cuda;
use super::params::token_order::TokenOrder;
use crate::backend::RawRouting;
use crate::call::Call;
use crate::error::Result;
use crate::memory::Buffer;
use crate::spec::Spec;

/// What planning leaves on the device for every kernel to read. An empty table has the address 0.
pub struct Tables {
    key_lengths: Buffer<u32, Cuda>,
    tokens: Buffer<u32, Cuda>,
    padded_keys: Buffer<u32, Cuda>,
}

impl Tables {
    pub fn new(device: &Cuda, spec: &Spec) -> Result<Self> {
        let lengths: Vec<u32> = spec.settings.key_lengths.iter().flatten().map(|&len| len as u32).collect();
        let order = spec.order.as_ref();
        let padded_keys = order.and_then(|order| order.padded_keys.as_deref());
        Ok(Self {
            key_lengths: Buffer::from_slice(device, &lengths)?,
            tokens: Buffer::from_slice(device, order.map_or(&[], |order| &order.tokens))?,
            padded_keys: Buffer::from_slice(device, padded_keys.unwrap_or_default())?,
        })
    }

    /// u32 `[batch]`, or 0 if every item has all its keys.
    pub fn key_lengths(&self, call: &Call) -> u64 {
        if call.segments.key_lengths != 0 { call.segments.key_lengths } else { self.key_lengths.address() }
    }

    /// The orders of the queries and of the keys, whether fixed, by content or (with null tables) as given.
    pub fn orders(&self, spec: &Spec, routing: &RawRouting) -> [TokenOrder; 2] {
        let shape = spec.shape();
        let order = |tokens, batch: usize, head: usize| TokenOrder {
            tokens,
            batch_stride: batch as u64,
            head_stride: head as u64,
        };
        let fixed = order(self.tokens.address(), 0, 0);
        if !spec.method().selects_blocks() {
            // Without a mask, an order changes nothing.
            Default::default()
        } else if spec.orders_by_content() {
            let queries = order(routing.query_order, shape.heads * shape.queries, shape.queries);
            [queries, order(routing.key_order, shape.kv_heads * shape.keys, shape.keys)]
        } else if self.padded_keys.is_empty() {
            [fixed, fixed]
        } else {
            [fixed, order(self.padded_keys.address(), shape.keys, 0)]
        }
    }
}
