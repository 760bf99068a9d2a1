//! Reads a workflow file's bytes, however an editor saved them.

use towline_protocol::{api::Diagnostic, input};

/// As [`input::decode`] does, with the place of a fault.
pub fn decode(bytes: &[u8]) -> Result<String, Diagnostic> {
    input::decode(bytes).map_err(|fault| fault_after(&fault.before, fault.to_string()))
}

/// A fault at the character that follows `before`.
pub fn fault_after(before: &str, message: String) -> Diagnostic {
    let last_line = before.rsplit('\n').next().unwrap_or_default();
    Diagnostic { line: before.matches('\n').count() + 1, column: last_line.chars().count() + 1, message }
}
