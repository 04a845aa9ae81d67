//! What planning takes from the table of loops: tiles, precision, and whether a call gains anything.

use super::device::Cuda;
use super::loops::Pairing;
use super::routing::is_plainly_dense;
use crate::methods::method::{Precision, Selection};
use crate::spec::Spec;

/// Where the stock kernel is this far ahead, sparsity must first make up for that, which takes a long sequence. By the
/// estimate for the A100, `auto` at density 1/8 takes a third of our dense time only from about 11,000 keys.
const FAR_BEHIND: f32 = 2.5;
const LEAST_KEYS_WHEN_FAR_BEHIND: usize = 16_384;

impl Spec {
    /// The loop that takes these heads on `device`.
    pub(super) fn pairing(&self, device: &Cuda) -> &'static Pairing {
        device.pairing_for(self.shape().head_dim)
    }

    /// The queries that share their exact keys. Where the loop takes more at once than a block holds, `auto` keeps the
    /// same blocks in neighbouring rows of the mask.
    pub(super) fn query_block(&self, device: &Cuda) -> usize {
        let is_free = self.method().auto_budget().is_some() && !self.method().keeps_block;
        if is_free { self.pairing(device).attention_loop.query_block.max(self.block()) } else { self.block() }
    }

    /// The loop's time in 8 bits over its time in 16.
    pub(super) fn int8_cost(&self, device: &Cuda) -> f32 {
        self.pairing(device).int8_cost
    }

    /// Whether the products may be in 8 bits. Left to choose, `auto` takes them only where they are faster.
    pub(super) fn may_use_int8(&self, device: &Cuda) -> bool {
        let dims = self.pairing(device).attention_loop.int8_head_dims;
        match self.method().precision {
            Precision::Auto => {
                self.int8_cost(device) < 1.0 && dims.iter().any(|&dim| dim >= self.shape().head_dim)
            }
            precision => precision == Precision::Int8,
        }
    }

    /// Why a framework's own dense attention would be done sooner, if it would.
    pub(super) fn why_slower_than_stock(&self, device: &Cuda) -> Option<String> {
        let (method, behind) = (self.method(), self.pairing(device).cost_over_stock);
        let computes_all =
            !method.chosen_rows && (method.selection == Selection::All || is_plainly_dense(self, None));
        let cost = if method.precision == Precision::Int8 { behind * self.int8_cost(device) } else { behind };
        let gpu = device.capability();
        if computes_all && cost > 1.0 {
            return Some(format!("the stock kernel is faster at dense attention on sm_{gpu}"));
        }
        // The other methods mean something that the stock kernel would not compute.
        let is_short = method.auto_budget().is_some() && self.shape().keys < LEAST_KEYS_WHEN_FAR_BEHIND;
        (is_short && !method.chosen_rows && behind >= FAR_BEHIND).then(|| {
            format!("the stock kernel is faster under {LEAST_KEYS_WHEN_FAR_BEHIND} keys on sm_{gpu}")
        })
    }
}
