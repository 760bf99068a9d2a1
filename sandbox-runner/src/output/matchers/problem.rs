//! Makes an annotation of what a matcher has found.

use std::path::{Component, Path, PathBuf};

use towline_protocol::{Level, journal::Annotation};

use super::{super::requests::Requests, matcher::Fields};

/// Tells whether it is a problem. One without a message is not, nor one of a severity such as `info`.
pub(super) fn report(fields: &Fields, workspace: &Path, requests: &mut Requests) -> bool {
    let level = fields.get("severity").map_or(Some(Level::Error), |it| it.to_ascii_lowercase().parse().ok());
    let Some((level, message)) = level.zip(fields.get("message")) else { return false };
    // A flood of problems then costs no look at the disk.
    if requests.has_room_for(level) {
        let number = |key| fields.get(key).and_then(|number| number.parse().ok());
        requests.annotate(Annotation {
            title: fields.get("code").map(|code| code.trim().to_owned()),
            file: file(fields, workspace),
            line: number("line"),
            column: number("column"),
            ..Annotation::new(level, message.as_str())
        });
    }
    true
}

/// Relative to the workspace, if it is a file in there.
fn file(fields: &Fields, workspace: &Path) -> Option<String> {
    let folder = fields.get("fromPath").and_then(|path| Path::new(path).parent()).unwrap_or(Path::new(""));
    let mut path = PathBuf::new();
    for part in workspace.join(folder).join(fields.get("file")?).components() {
        match part {
            Component::ParentDir => _ = path.pop(),
            _ => path.push(part),
        }
    }
    // A tool that asks for its working directory gets it without symbolic links.
    let relative =
        path.strip_prefix(workspace).ok().or_else(|| path.strip_prefix(workspace.canonicalize().ok()?).ok())?;
    path.is_file().then(|| relative.to_string_lossy().into_owned())
}
