//! A job's problem matchers, which make annotations of the lines that compilers and linters write.

mod backtracker;
mod file;
mod matcher;
mod pattern;
mod problem;
mod stream;
#[cfg(test)]
mod tests;
mod translation;

use std::{collections::HashMap, ops::Range, path::PathBuf};

use aho_corasick::{AhoCorasick, MatchKind};
use towline_protocol::{Level, journal::Annotation};

pub(super) use self::stream::MatchedStream;
use self::{
    backtracker::Backtracker,
    matcher::{Begun, Matcher, TIME_LIMIT},
};
use super::{command::Command, requests::Requests};

/// Of all matchers together.
const MAX_PATTERNS: usize = 200;
/// A longer line matches nothing. To cut it could leave half a secret.
const MAX_LINE_BYTES: usize = 16 * 1024;

/// What a process's last lines have begun to match, by the matcher's id.
type Progress = HashMap<u64, Begun>;

pub(super) struct Matchers {
    workspace: PathBuf,
    /// Newest first, each with its id.
    list: Vec<(u64, Matcher)>,
    next_id: u64,
    /// A line that ends a match has one of these texts. `None` where some matcher needs no certain text.
    prefilter: Option<AhoCorasick>,
    backtracker: Backtracker,
}

impl Matchers {
    pub(super) fn new(workspace: PathBuf) -> Self {
        Self { workspace, list: Vec::new(), next_id: 0, prefilter: None, backtracker: Backtracker::default() }
    }

    /// It may run until the runner exits.
    pub(super) fn has_abandoned_search(&self) -> bool {
        self.backtracker.has_abandoned_search()
    }

    fn obey(&mut self, command: &Command<'_>, requests: &mut Requests) {
        if !["add-matcher", "remove-matcher"].contains(&command.name.as_str()) {
            return;
        }
        let mut warn = |text: &str| {
            requests.annotate(Annotation::new(Level::Warning, text));
            Ok(())
        };
        let (file, owner) = (command.text(), command.property("owner"));
        let result = match (command.name.as_str(), file.is_empty(), owner) {
            ("add-matcher", true, _) => warn("`::add-matcher` needs a file"),
            ("add-matcher", false, _) => file::read(&self.workspace.join(&file)).and_then(|new| self.add(new)),
            (_, false, None) => file::owners(&self.workspace.join(&file)).map(|owners| self.remove(&owners)),
            (_, true, Some(owner)) => {
                self.remove(&[owner]);
                Ok(())
            }
            _ => warn("`::remove-matcher` needs either an owner or a file"),
        };
        if let Err(cause) = result {
            requests
                .fault
                .get_or_insert(format!("named the problem matcher file `{file}`, which is unusable: {cause}"));
        }
    }

    fn add(&mut self, new: Vec<Matcher>) -> Result<(), String> {
        self.remove(&new.iter().map(|matcher| matcher.owner.clone()).collect::<Vec<_>>());
        let all = self.list.iter().map(|(_, matcher)| matcher).chain(&new);
        if all.map(Matcher::lines).sum::<usize>() > MAX_PATTERNS {
            return Err(format!("the job would have more than {MAX_PATTERNS} patterns"));
        }
        let ids = self.next_id..;
        self.next_id += new.len() as u64;
        self.list.splice(..0, ids.zip(new));
        self.build_prefilter();
        Ok(())
    }

    fn remove(&mut self, owners: &[String]) {
        self.list.retain(|(_, matcher)| !owners.iter().any(|owner| owner.eq_ignore_ascii_case(&matcher.owner)));
        self.build_prefilter();
    }

    fn build_prefilter(&mut self) {
        let texts: Option<Vec<_>> = self.list.iter().map(|(_, matcher)| matcher.required_texts()).collect();
        let build = |texts| AhoCorasick::builder().match_kind(MatchKind::LeftmostFirst).build(texts).ok();
        self.prefilter = texts.map(|texts| texts.concat()).and_then(build);
    }

    /// How many lines before its last a match can have.
    fn lines_before(&self) -> usize {
        self.list.iter().map(|(_, matcher)| matcher.lines().saturating_sub(1)).max().unwrap_or(0)
    }

    /// The first of the whole `lines`, at or after `from`, that may end a match. It includes its line end.
    fn next_candidate(&mut self, lines: &str, mut from: usize) -> Option<Range<usize>> {
        loop {
            let rest = &lines.as_bytes()[from..];
            let hit = self.prefilter.as_ref().map_or(Some(0), |texts| texts.find(rest).map(|hit| hit.start()))?;
            let start = from + memchr::memrchr(b'\n', &rest[..hit]).map_or(0, |end| end + 1);
            let end = from + hit + memchr::memchr(b'\n', &rest[hit..])?;
            let line = &lines[start..end];
            if line.len() <= MAX_LINE_BYTES && self.list.iter_mut().any(|(_, matcher)| matcher.may_end_with(line)) {
                return Some(start..end + 1);
            }
            from = end + 1;
        }
    }

    /// The first matcher that finds a problem wins, and whatever the others have begun is forgotten.
    fn match_line(&mut self, line: &str, progress: &mut Progress, requests: &mut Requests) {
        let mut earlier = std::mem::take(progress);
        for (id, matcher) in &mut self.list {
            let mut begun = earlier.remove(id).unwrap_or_default();
            let found = matcher.advance(line, &mut begun, &mut self.backtracker);
            if found.is_some() {
                earlier.clear();
                progress.clear();
            }
            progress.insert(*id, begun);
            if found.is_some_and(|fields| problem::report(&fields, &self.workspace, requests)) {
                break;
            }
        }
        self.drop_slow(requests);
    }

    fn drop_slow(&mut self, requests: &mut Requests) {
        let slow: Vec<_> = self.list.extract_if(.., |(_, matcher)| matcher.is_too_slow()).collect();
        for (_, Matcher { owner, .. }) in &slow {
            let seconds = TIME_LIMIT.as_secs();
            let text = format!("The problem matcher `{owner}` was removed: it is too slow (the limit is {seconds} s)");
            let warning = Annotation::new(Level::Warning, text);
            // Past the limit for its level, which the matcher's own findings may have used up.
            if !requests.annotations.contains(&warning) && requests.annotations.len() < MAX_PATTERNS {
                requests.annotations.push(warning);
            }
        }
        if !slow.is_empty() {
            self.build_prefilter();
        }
    }
}
