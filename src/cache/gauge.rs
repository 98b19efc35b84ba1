//! Counts things under way, and stays right when they are cancelled or panic. Only tests read the counts, so a
//! build without their seams keeps none.

#[cfg(feature = "unstable")]
use std::sync::Arc;

#[derive(Clone, Default)]
pub struct Gauge(#[cfg(feature = "unstable")] Arc<()>);

/// Counts for as long as it lives.
pub struct Counted {
    _gauge: Gauge,
}

impl Gauge {
    pub fn enter(&self) -> Counted {
        Counted { _gauge: self.clone() }
    }

    #[cfg(feature = "unstable")]
    pub fn get(&self) -> usize {
        Arc::strong_count(&self.0) - 1
    }
}
