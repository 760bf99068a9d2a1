//! A log by its lines, as a viewer shows it.

use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

use crate::Timestamp;

/// A line ends at a line feed, and where a step begins or ends.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, ToSchema)]
pub struct LogLine {
    /// From 1, over all steps of an attempt.
    pub number: u64,
    pub timestamp: Timestamp,
    /// What is left after its last carriage return, up to 4,000 bytes.
    pub text: String,
}
