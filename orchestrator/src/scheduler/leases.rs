//! How long an agent may be away.

use std::{ops::RangeInclusive, time::Duration};

use crate::store::Lease;

pub struct Leases {
    pub default: Duration,
    /// For an agent that asks for its own.
    pub bounds: RangeInclusive<Duration>,
}

impl Leases {
    pub(crate) fn granted(&self, seconds: Option<u32>) -> Lease {
        let within = |asked| Duration::from_secs(u64::from(asked)).min(*self.bounds.end()).max(*self.bounds.start());
        Lease { length: seconds.map_or(self.default, within), is_own: seconds.is_some() }
    }
}
