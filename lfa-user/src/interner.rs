//! Keeps each value once, since a million prefixes have only a few routes and paths among them.

use std::{hash::Hash, sync::Arc};

use foldhash::HashSet;

pub struct Interner<T>(HashSet<Arc<T>>);

impl<T> Default for Interner<T> {
    fn default() -> Self {
        Self(HashSet::default())
    }
}

impl<T: Eq + Hash> Interner<T> {
    pub fn intern(&mut self, value: T) -> Arc<T> {
        self.0.get(&value).cloned().unwrap_or_else(|| {
            let value: Arc<T> = Arc::new(value);
            self.0.insert(value.clone());
            value
        })
    }

    /// Those that someone else has too.
    pub fn in_use(&self) -> impl Iterator<Item = &T> {
        self.0.iter().filter(|value| Arc::strong_count(value) > 1).map(Arc::as_ref)
    }

    pub fn collect_garbage(&mut self) {
        self.0.retain(|value| Arc::strong_count(value) > 1);
    }
}
