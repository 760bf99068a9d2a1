//! One problem matcher: patterns for consecutive lines, of which the last may repeat.

use std::{
    collections::HashMap,
    time::{Duration, Instant},
};

use super::{
    backtracker::{Backtracker, TimedOut},
    pattern::Pattern,
};

/// GitHub tries a line three times for a second. One try of three seconds leaves fewer searches to abandon.
pub(super) const TIME_LIMIT: Duration = Duration::from_secs(3);
/// What searches take beyond this adds up towards the limit, so that many slow lines cannot hold the log up either.
const FREE_TIME: Duration = Duration::from_millis(1);

/// Parts of a problem, such as `file` and `message`, by their keys in the matcher's file.
pub(super) type Fields = HashMap<&'static str, String>;
/// For each number of patterns that the last lines have matched, less one, what they have found.
pub(super) type Begun = HashMap<usize, Fields>;

pub(super) struct Matcher {
    pub(super) owner: String,
    /// For what the lines leave empty.
    pub(super) defaults: Fields,
    /// Each with the group of each field that it sets.
    pub(super) patterns: Vec<(Pattern, Vec<(&'static str, usize)>)>,
    pub(super) loops: bool,
    pub(super) overtime: Duration,
}

impl Matcher {
    pub(super) fn lines(&self) -> usize {
        self.patterns.len()
    }

    pub(super) fn is_too_slow(&self) -> bool {
        self.overtime >= TIME_LIMIT
    }

    /// A line that ends a match has one of them.
    pub(super) fn required_texts(&self) -> Option<&[Vec<u8>]> {
        self.patterns.last()?.0.required_texts()
    }

    /// It also holds once the matcher is too slow, which the caller then gets to see.
    pub(super) fn may_end_with(&mut self, line: &str) -> bool {
        let began = Instant::now();
        let may_match = self.patterns.last().is_some_and(|(pattern, _)| pattern.may_match(line));
        self.charge(began);
        may_match || self.is_too_slow()
    }

    /// Returns the problem that `line` completes.
    pub(super) fn advance(&mut self, line: &str, begun: &mut Begun, backtracker: &mut Backtracker) -> Option<Fields> {
        let mut earlier = std::mem::take(begun);
        for place in (0..self.lines()).rev() {
            let before = place.checked_sub(1);
            let Some(so_far) = before.map_or_else(|| Some(Fields::new()), |it| earlier.remove(&it)) else { continue };
            let Some(mut fields) = self.search(place, line, backtracker) else { continue };
            fields.extend(so_far.clone());
            if place + 1 < self.lines() {
                begun.insert(place, fields);
                continue;
            }
            begun.extend(before.filter(|_| self.loops).map(|before| (before, so_far)));
            return Some(self.defaults.clone().into_iter().chain(fields).collect());
        }
        None
    }

    /// An empty field is left out.
    fn search(&mut self, place: usize, line: &str, backtracker: &mut Backtracker) -> Option<Fields> {
        let ((pattern, groups), began) = (self.patterns.get(place).filter(|_| !self.is_too_slow())?, Instant::now());
        let found = match pattern.find(line, backtracker, TIME_LIMIT) {
            Ok(found) => found,
            Err(TimedOut) => {
                self.overtime = TIME_LIMIT;
                return None;
            }
        };
        let fields = found.map(|found| {
            let field = |&(key, group): &(_, usize)| Some((key, line.get(found.get(group)?.clone()?)?.to_owned()));
            groups.iter().filter_map(field).filter(|(_, text)| !text.trim().is_empty()).collect()
        });
        self.charge(began);
        fields
    }

    fn charge(&mut self, began: Instant) {
        if !self.is_too_slow() {
            // So little of one search counts that a machine's single stall removes no matcher.
            self.overtime = (self.overtime + began.elapsed().min(TIME_LIMIT / 3)).saturating_sub(FREE_TIME);
        }
    }
}
