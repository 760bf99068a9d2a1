//! `GITHUB_ENV` and its siblings: empty for each process, and read when it has ended.

use std::{
    fs::{File, Metadata, OpenOptions},
    io::{self, Read},
    os::unix::fs::{MetadataExt, OpenOptionsExt},
    path::{Path, PathBuf},
};

use nix::libc::O_NONBLOCK;
use towline_workflow::{OutsiderText, Value};

/// As the `github` context names them.
const KINDS: [&str; 5] = ["env", "path", "output", "step_summary", "state"];
const MAX_BYTES: u64 = 1024 * 1024;
const MAX_ENTRIES: usize = 10_000;

#[derive(Clone)]
pub(super) struct Files(PathBuf);

impl Files {
    pub(super) fn create(base: &Path) -> io::Result<Self> {
        let files = Self(base.to_owned());
        KINDS.iter().try_for_each(|kind| File::create(files.of(kind)).map(drop))?;
        Ok(files)
    }

    /// Without an extension.
    pub(super) fn script(&self) -> &Path {
        &self.0
    }

    /// Whether they are as they were made.
    pub(super) fn are_untouched(&self) -> bool {
        let is_new =
            |file: Metadata| file.is_file() && file.len() == 0 && file.nlink() == 1 && file.mode() & 0o600 == 0o600;
        KINDS.iter().all(|kind| self.of(kind).symlink_metadata().is_ok_and(is_new))
    }

    pub(super) fn context(&self) -> impl Iterator<Item = (&'static str, Value)> {
        KINDS.into_iter().map(|kind| (kind, Value::from(&*self.of(kind).to_string_lossy())))
    }

    pub(super) fn env(&self, outsider: &OutsiderText) -> Result<Vec<(String, String)>, String> {
        assignments(&self.read("env")?, outsider).map_err(|fault| format!("wrote {fault} to $GITHUB_ENV"))
    }

    pub(super) fn outputs(&self, outsider: &OutsiderText) -> Result<Vec<(String, String)>, String> {
        assignments(&self.read("output")?, outsider).map_err(|fault| format!("wrote {fault} to $GITHUB_OUTPUT"))
    }

    pub(super) fn state(&self, outsider: &OutsiderText) -> Result<Vec<(String, String)>, String> {
        assignments(&self.read("state")?, outsider).map_err(|fault| format!("wrote {fault} to $GITHUB_STATE"))
    }

    pub(super) fn path(&self) -> Result<Vec<String>, String> {
        Ok(self.read("path")?.lines().filter(|line| !line.is_empty()).take(MAX_ENTRIES).map(str::to_owned).collect())
    }

    /// One that is too long is no fault of the step's: its beginning is kept.
    pub(super) fn summary(&self) -> Result<String, String> {
        Ok(String::from_utf8_lossy(&self.beginning("step_summary")?).into_owned())
    }

    fn read(&self, kind: &str) -> Result<String, String> {
        match self.beginning(kind)? {
            bytes if bytes.len() as u64 > MAX_BYTES => {
                Err(format!("wrote more than {MAX_BYTES} bytes to $GITHUB_{}", kind.to_uppercase()))
            }
            bytes => Ok(String::from_utf8_lossy(&bytes).trim_start_matches('\u{feff}').to_owned()),
        }
    }

    fn beginning(&self, kind: &str) -> Result<Vec<u8>, String> {
        let mut bytes = Vec::new();
        // Without blocking, in case the step has put a pipe in the file's place.
        let file = OpenOptions::new().read(true).custom_flags(O_NONBLOCK).open(self.of(kind));
        match file.and_then(|file| file.take(MAX_BYTES + 1).read_to_end(&mut bytes)) {
            Err(error) if error.kind() != io::ErrorKind::NotFound => {
                Err(format!("left $GITHUB_{} unreadable: {error}", kind.to_uppercase()))
            }
            _ => Ok(bytes),
        }
    }

    fn of(&self, kind: &str) -> PathBuf {
        self.0.with_extension(kind)
    }
}

/// `NAME=value`, or `NAME<<END`, lines, and `END`. An error says where, and does not quote a line that may be secret.
fn assignments(text: &str, outsider: &OutsiderText) -> Result<Vec<(String, String)>, String> {
    let (mut assignments, mut lines) = (Vec::new(), text.lines().zip(1..));
    let all_lines: Vec<_> = text.lines().collect();
    while let Some((line, number)) = lines.next() {
        let assignment = match (line.split_once('='), line.split_once("<<")) {
            _ if line.is_empty() => continue,
            (Some((name, value)), block) if block.is_none_or(|(other, _)| name.len() < other.len()) => {
                (name, value.to_owned())
            }
            (_, Some((name, end))) if !end.is_empty() => {
                let mut is_closed = false;
                let inside = lines.by_ref().map(|(line, _)| line).take_while(|line| {
                    is_closed = *line == end;
                    !is_closed
                });
                let value = inside.collect::<Vec<_>>().join("\n");
                if !is_closed {
                    return Err(format!("a block (line {number}) that never closes"));
                }
                (name, value)
            }
            _ => return Err(format!("a line (line {number}) that is neither NAME=value nor NAME<<END")),
        };
        if assignment.0.is_empty() {
            return Err(format!("a value without a name (line {number})"));
        }
        if number > 1 && outsider.has_smuggled(all_lines[number - 2], assignment.0) {
            return Err(format!(
                "several lines of text from outside the project (line {number}), which need the form NAME<<END,"
            ));
        }
        if assignments.len() == MAX_ENTRIES {
            return Err(format!("more than {MAX_ENTRIES} values"));
        }
        assignments.push((assignment.0.to_owned(), assignment.1));
    }
    Ok(assignments)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn both_forms_are_read_and_a_broken_one_is_named() {
        let read = assignments("A=b=c<<d\r\n\nB<<E=F\none\n\nX=y\nE=F\nC=\nD<<E\nE", &OutsiderText::default()).unwrap();
        assert_eq!(
            read.iter().map(|(name, value)| format!("{name}:{value}")).collect::<Vec<_>>(),
            ["A:b=c<<d", "B:one\n\nX=y", "C:", "D:"]
        );
        for (text, fault) in [("A=1\nstray", "line 2"), ("A<<END\nx\n END", "never closes"), ("=x", "without a name")] {
            assert!(assignments(text, &OutsiderText::default()).unwrap_err().contains(fault), "{text}");
        }
    }
}
