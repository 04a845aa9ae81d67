//! Which queries are sampled, and the zones at the ends of a sequence that are guarded.
//!
//! Most samples are spread evenly over a head's slots, and so over its clusters. They alone estimate the error of a head
//! and of the whole. The others come from the zones nearest to the ends, which an even sample would hardly reach.

use std::ops::Range;

use crate::methods::cluster::sampled;

/// The queries sampled from a batch item, as far as its shape allows. They put the error within about 5%.
pub(crate) const SAMPLES: usize = 256;

/// A zone holds the queries from one of these distances to the next, counted from the nearer end of those that are not
/// text. Zone `2·i` is at the start, and zone `2·i + 1` at the end.
pub(crate) const ZONE_STARTS: [usize; 6] = [0, 1, 64, 256, 1024, 4096];
pub(crate) const ZONES: usize = 2 * ZONE_STARTS.len();

/// The samples of a batch item that go to each near zone, unless they would be over a quarter of all.
pub(crate) const SAMPLES_PER_ZONE: usize = 8;

/// With fewer queries, the even sample is dense enough for every zone.
const LEAST_QUERIES_FOR_ZONES: usize = 2 * ZONE_STARTS[3];
/// With more, it is too thin for the zone that starts at 256 too.
const MOST_QUERIES_FOR_TWO_ZONES: usize = 8192;

/// Scatters the [partners](Sampling::partner).
pub(crate) const PARTNER_HASH: u32 = 0x85eb_ca6b;

/// Where a sampled query is.
pub(crate) enum Place {
    Slot(usize),
    Token(usize),
}

/// The sampled queries of each head of a batch item.
#[derive(Debug, Clone)]
pub(crate) struct Sampling {
    pub heads: usize,
    queries: usize,
    /// The queries that are not text.
    body: Range<usize>,
    exact_edge_rows: usize,
    /// The samples that are spread evenly come first, and then those from the ends.
    pub even: usize,
    pub at_ends: usize,
    /// The entries of [`ZONE_STARTS`] that those come from.
    pub near_zones: Range<usize>,
}

impl Sampling {
    /// `count` samples from each head, all spread evenly.
    pub fn new(heads: usize, queries: usize, body: Range<usize>, count: usize) -> Self {
        Self { heads, queries, body, exact_edge_rows: 0, even: count, at_ends: 0, near_zones: 0..0 }
    }

    /// With some of them moved to the ends, past the rows that are exact anyway.
    pub fn with_ends(self, exact_edge_rows: usize) -> Self {
        if self.body.len() < LEAST_QUERIES_FOR_ZONES {
            return Self { exact_edge_rows, ..self };
        }
        let last = if self.body.len() > MOST_QUERIES_FOR_TWO_ZONES { 3 } else { 2 };
        let near_zones = usize::from(exact_edge_rows > 0)..last + 1;
        let pairs = (SAMPLES_PER_ZONE * near_zones.len()).div_ceil(self.heads.max(1)).min(self.even / 8);
        Self { exact_edge_rows, even: self.even - 2 * pairs, at_ends: 2 * pairs, near_zones, ..self }
    }

    pub fn count(&self) -> usize {
        self.even + self.at_ends
    }

    /// The heads take turns at the near zones. `head` is counted within the batch item.
    pub fn place(&self, head: usize, index: usize) -> Place {
        let Some(index) = index.checked_sub(self.even) else {
            return Place::Slot(sampled(&(0..self.queries), self.even, index));
        };
        let (turn, zones) = ((head * self.at_ends + index) / 2, self.near_zones.len());
        let zone = self.near_zones.start + turn % zones;
        let distances = ZONE_STARTS[zone].max(self.exact_edge_rows)..ZONE_STARTS[zone + 1];
        let distance = sampled(&distances, (self.heads * self.at_ends / 2).div_ceil(zones), turn / zones);
        Place::Token(if index % 2 == 0 { self.body.start + distance } else { self.body.end - 1 - distance })
    }

    /// An evenly spread sample, picked as if at random. The distance between the outputs of the two, over √2, estimates
    /// the *signal*: the size of an output once the head's mean output is taken off.
    pub fn partner(&self, index: usize) -> usize {
        let shift = (index as u32 + 1).wrapping_mul(PARTNER_HASH) >> 16;
        (index + 1 + shift as usize * (self.even - 1) / 65536) % self.even
    }

    /// `None` for a query that is exact whatever the thresholds: text, or an edge row.
    pub fn zone(&self, token: usize) -> Option<usize> {
        let (from_start, from_end) =
            (token.checked_sub(self.body.start)?, self.body.end.checked_sub(token + 1)?);
        let distance = from_start.min(from_end);
        let entry = ZONE_STARTS[1..].iter().filter(|&&start| start <= distance).count();
        (distance >= self.exact_edge_rows).then_some(2 * entry + usize::from(from_end < from_start))
    }
}

/// The first and the last `rows` of `body`, which do not overlap.
pub(crate) fn edge_rows(body: &Range<usize>, rows: usize) -> [Range<usize>; 2] {
    let first = body.start..body.end.min(body.start + rows);
    let last = body.end.saturating_sub(rows).max(first.end)..body.end;
    [first, last]
}
