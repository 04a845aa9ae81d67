//! Which of a call's traffic L2 serves, and which goes on to DRAM.

use std::collections::BTreeMap;

use ptx_sim::Traffic;

/// The allocations in L2, with the bytes used of each, most recent last. A call starts with none.
pub struct Cache {
    capacity: f64,
    held: Vec<(u64, f64)>,
}

/// One launch's use of an allocation.
#[derive(Clone, Copy)]
pub struct Use {
    pub len: f64,
    pub read: f64,
    pub written: f64,
}

impl Use {
    /// For `copies` times the blocks, on `data_copies` times the memory.
    pub fn new(traffic: &Traffic, copies: usize, data_copies: usize) -> Self {
        let scaled = |bytes: u64, by: usize| bytes as f64 * by as f64;
        Self {
            len: scaled(traffic.len, data_copies),
            read: scaled(traffic.read, copies),
            written: scaled(traffic.written, copies),
        }
    }

    fn footprint(self) -> f64 {
        self.read.max(self.written).min(self.len)
    }
}

impl Cache {
    pub fn new(capacity: f64) -> Self {
        Self { capacity, held: Vec::new() }
    }

    /// The share of `bytes` that does not fit.
    fn overflow(&self, bytes: f64) -> f64 {
        1.0 - self.capacity / bytes.max(self.capacity)
    }

    /// The bytes that a launch reads from DRAM and writes to it. It takes `heads` heads in turn, in `waves` waves.
    pub fn launch(&mut self, uses: &BTreeMap<u64, Use>, heads: usize, waves: f64) -> [f64; 2] {
        let footprint: f64 = uses.values().map(|used| used.footprint()).sum();
        let is_reread = |used: &&Use| used.read > 2.0 * used.len;
        let reread_by_a_head =
            uses.values().filter(is_reread).map(|used| used.len).sum::<f64>() / heads as f64;
        let evicted = self.overflow(reread_by_a_head);
        let (mut read, mut written) = (0.0, 0.0);
        for (id, used) in uses {
            let kept = self.held.iter().find(|(held, _)| held == id).map_or(0.0, |&(_, bytes)| bytes);
            let first = used.read.min(used.len);
            // The blocks of a wave share what they read again.
            let again = (used.read - first).min(first * (waves / heads as f64 - 1.0).max(0.0));
            read += (first - kept).max(0.0) + again * evicted;
            written += used.written.min(used.len) * self.overflow(footprint);
        }
        self.held.retain(|(id, _)| !uses.contains_key(id));
        self.held.extend(uses.iter().map(|(&id, used)| (id, used.footprint())));
        // The next launch starts at the first head, which is the first to go if this one did not fit.
        while self.held.iter().map(|(_, bytes)| bytes).sum::<f64>() > self.capacity {
            self.held.drain(..if footprint > self.capacity { self.held.len() } else { 1 });
        }
        [read, written]
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_what_fitted_is_found_again() {
        let reading = |id, len| BTreeMap::from([(id, Use { len, read: len, written: 0.0 })]);
        let mut cache = Cache::new(100.0);
        let reads = [(1, 60.0), (1, 60.0), (2, 60.0), (1, 60.0), (3, 150.0), (3, 150.0)];
        let from_dram = reads.map(|(id, len)| cache.launch(&reading(id, len), 1, 1.0)[0]);
        assert_eq!(from_dram, [60.0, 0.0, 60.0, 60.0, 150.0, 150.0]);
    }
}
