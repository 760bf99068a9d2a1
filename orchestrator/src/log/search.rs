//! Finds the lines of a log that have a text, whatever its case and its colours.

use towline_protocol::AttemptId;

use super::{
    Logs,
    escapes::without_escapes,
    lines::{Cursor, Fragment},
};
use crate::store::Result;

/// A line that grows longer is searched in parts, which overlap by far more than can be sought.
const PART_BYTES: usize = 256 * 1024;
const OVERLAP_BYTES: usize = 8 * 1024;

impl Logs {
    /// The numbers of up to `limit` lines, from line `from` on.
    pub(crate) async fn search(&self, attempt: AttemptId, sought: &str, from: u64, limit: usize) -> Result<Vec<u64>> {
        let (sought, mut cursor) = (sought.to_lowercase(), Cursor::before(self, attempt, from).await?);
        let (mut found, mut open) = (Vec::new(), String::new());
        let note = |found: &mut Vec<u64>, number, text: &str| {
            if found.len() < limit
                && found.last() != Some(&number)
                && without_escapes(text).to_lowercase().contains(&sought)
            {
                found.push(number);
            }
        };
        while found.len() < limit {
            let take = |Fragment { number, text, is_last, .. }: Fragment<'_>| {
                if number < from {
                    return;
                }
                open.push_str(text);
                if is_last || open.len() > PART_BYTES {
                    note(&mut found, number, &open);
                    open.drain(..open.floor_char_boundary(open.len() - if is_last { 0 } else { OVERLAP_BYTES }));
                }
            };
            if !cursor.advance(self, u64::MAX, take).await? {
                break;
            }
        }
        note(&mut found, cursor.number, &open);
        Ok(found)
    }
}
