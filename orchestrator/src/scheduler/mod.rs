//! Decides which job goes to which agent, and when an agent has lost its job.

mod dispatcher;
mod fleet;
mod gatekeeper;
mod leases;
mod reaper;
mod waiting;

pub use self::leases::Leases;
pub(crate) use self::{
    dispatcher::dispatch,
    fleet::{Fleet, Seat},
    gatekeeper::keep_gates,
    reaper::reap,
    waiting::explain_waits,
};
