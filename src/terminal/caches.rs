//! Cache entries, as a table.

use towline_protocol::{archive::CacheEntry, human_size};

use super::{inert, table::table, views::ago};

pub(crate) fn caches(entries: &[CacheEntry]) -> String {
    let row = |entry: &CacheEntry| {
        let [repo, git_ref] = [&entry.repo, &entry.git_ref].map(|text| inert(text.as_deref().unwrap_or_default()));
        [inert(&entry.key), repo, git_ref, human_size(entry.size), ago(entry.used_at), entry.id.to_string()]
    };
    table(["KEY", "REPO", "REF", "SIZE", "USED", "ID"], entries.iter().map(row))
}
