//! What a process's output asks of its job, within limits.

use towline_protocol::{Level, journal::Annotation};

/// For one command, and for all that a process asks.
pub(super) const MAX_BYTES: usize = 1024 * 1024;
/// Of each level, as on GitHub.
const MAX_ANNOTATIONS: usize = 10;

#[derive(Debug, PartialEq)]
pub(crate) enum Request {
    SetOutput(String, String),
    SaveState(String, String),
    SetEnv(String, String),
    AddPath(String),
}

#[derive(Debug, Default)]
pub(crate) struct Requests {
    pub(crate) list: Vec<Request>,
    pub(crate) annotations: Vec<Annotation>,
    /// Fails the process. It completes "it …".
    pub(crate) fault: Option<String>,
}

impl Requests {
    pub(super) fn has_room_for(&self, level: Level) -> bool {
        self.annotations.iter().filter(|known| known.level == level).count() < MAX_ANNOTATIONS
    }

    pub(super) fn annotate(&mut self, annotation: Annotation) {
        if self.has_room_for(annotation.level) && !self.annotations.contains(&annotation) {
            self.annotations.push(annotation);
        }
    }
}
