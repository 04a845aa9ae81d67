//! Which tensors of a checkpoint its model has asked for.

use std::collections::BTreeSet;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};

/// Last components of names that cannot change a result: Next-DiT's padding for ragged batches, and CLIP's list
/// 0, 1, 2, ….
const HARMLESS: [&str; 2] = ["pad_token", "position_ids"];

/// Clones share one list.
#[derive(Clone, Default)]
pub(super) struct Usage(Arc<Mutex<BTreeSet<String>>>);

impl Usage {
    pub fn note(&self, name: String) {
        self.names().insert(name);
    }

    pub fn is_unused(&self, name: &str) -> bool {
        let last = name.rsplit_once('.').map_or(name, |(_, last)| last);
        !HARMLESS.contains(&last) && !self.names().contains(name)
    }

    /// Whether `name` lies within a top-level module that the model has weights in.
    pub fn shares_module(&self, name: &str) -> bool {
        self.names().iter().any(|used| used.split('.').next() == name.split('.').next())
    }

    fn names(&self) -> MutexGuard<'_, BTreeSet<String>> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner)
    }
}
