//! Block-causal attention: a query sees the keys of its own and earlier runs of tokens.
//!
//! Dense attention at full precision lists each run's keys for its tiles, as a tile mask does. Every other method takes
//! statistics from the keys, which the hidden ones must not reach. So each run of each batch item becomes a segment, as of
//! [packed sequences](crate::segments), whose keys start at the item's first.

use std::ops::Range;

use crate::element::DType;
use crate::error::{Error, Result};
use crate::methods::method::{Order, Precision, Selection};
use crate::shape::Shape;
use crate::spec::{Settings, Spec};

/// In shorter runs, ordering and rounding all earlier keys again costs more than `auto` could save.
pub(crate) const LEAST_RUN_TO_GAIN: usize = 256;

/// How the queries of each batch item fall into runs. Runs are counted from the first key, and the last query is at the last key.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) struct Runs {
    /// The caller's.
    pub shape: Shape,
    pub len: usize,
}

impl Runs {
    /// Where the queries' first run would end, if there were enough of them.
    pub fn first_end(&self) -> usize {
        let Shape { queries, keys, .. } = self.shape;
        self.len - (keys % self.len + self.len - queries % self.len) % self.len
    }

    /// The runs of one batch item that hold queries.
    pub fn count(&self) -> usize {
        let queries = self.shape.queries;
        usize::from(queries > 0) + queries.saturating_sub(self.first_end()).div_ceil(self.len)
    }

    /// The queries of a run, and the keys that they see.
    pub fn ranges(&self, run: usize) -> [Range<usize>; 2] {
        let (Shape { queries, keys, .. }, end) = (self.shape, self.first_end() + run * self.len);
        [end.saturating_sub(self.len)..end.min(queries), 0..(end.min(queries) + keys).saturating_sub(queries)]
    }
}

impl Settings {
    /// `None` unless attention is block-causal. A run that is longer than the sequences is as good as one that just holds them.
    pub(crate) fn causal_runs(&self) -> Option<Runs> {
        let longest = self.shape.queries.max(self.shape.keys).max(1);
        self.block_causal.map(|len| Runs { shape: self.shape, len: len.min(longest) })
    }

    pub(crate) fn validate_block_causal(&self) -> Result<()> {
        match (self.block_causal, self.fixed_for_one_length()) {
            (None, _) => Ok(()),
            (Some(0), _) => Err(Error::invalid("block_causal", 0, "a run of at least 1 token")),
            _ if self.packed => Err(Error::incompatible("packed sequences cannot be block-causal")),
            (_, Some((what, _))) => Err(Error::incompatible(format_args!(
                "block-causal attention cannot have {what}: each run sees another number of keys"
            ))),
            _ => Ok(()),
        }
    }

    /// Whether tiles are given lists of keys, and nothing is made from the keys.
    pub(crate) fn lists_runs(&self) -> bool {
        let method = &self.method;
        method.selection == Selection::All
            && method.precision == Precision::Full
            && method.order == Order::Given
    }

    /// With a segment for each run, where that is needed. These settings have been validated.
    fn with_runs_as_segments(&self) -> Option<Self> {
        let runs = self.causal_runs().filter(|_| !self.lists_runs())?;
        let (batch, queries) = (self.shape.batch * runs.count(), runs.len.min(self.shape.queries));
        let shape = Shape { batch, queries, ..self.shape };
        Some(Self { shape, packed: true, block_causal: None, runs: Some(runs), ..self.clone() })
    }
}

impl Spec {
    /// The problem that a device is given for the caller's settings.
    pub(crate) fn for_device(settings: Settings, dtype: DType) -> Result<Self> {
        let spec = Self::new(settings, dtype)?;
        spec.settings.with_runs_as_segments().map_or(Ok(spec), |settings| Self::new(settings, dtype))
    }
}
